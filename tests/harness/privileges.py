"""Tests that need root throughout, and commands run as somebody else."""

import functools
import os
import subprocess
import sys

from harness.mounts import as_root


def rooted(test):
    """For any other user, the test is run again by itself through sudo."""

    @functools.wraps(test)
    def run(**fixtures):
        if os.geteuid() == 0:
            test(**fixtures)
        else:
            name = os.environ["PYTEST_CURRENT_TEST"].rpartition(" (")[0].partition("::")[2]
            path = sys.modules[test.__module__].__file__
            pytest = sys.executable, "-B", "-m", "pytest", "-q", "-p", "no:cacheprovider"
            as_root(*pytest, f"{path}::{name}")

    return run


def succeeds_as(user, directory, script, groups=()):
    """The user's group has the same number. It need not be able to reach the directory."""
    identity = {"user": user, "group": user, "extra_groups": groups}
    command = ["sh", "-ec", script]
    return subprocess.run(command, cwd=directory, capture_output=True, **identity).returncode == 0
