"""The everyday workload: ordinary programs on a copy of Python's standard library."""

import os
import sqlite3
import subprocess
import sysconfig
import tempfile
import time

from benchmarks.common import seconds, settle

COMMITS = 500
_PAUSE_SECONDS = 2
"""Longer than FUSE filesystems usually let the kernel cache a name."""


def drop_cached_pages(tree):
    for directory, _, names in os.walk(tree):
        for path in (os.path.join(directory, name) for name in names):
            if not os.path.islink(path):
                with open(path, "rb", buffering=0) as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def commit_rows(path):
    database = sqlite3.connect(path, isolation_level=None)
    database.executescript("PRAGMA journal_mode = WAL; CREATE TABLE notes (body)")
    for number in range(COMMITS):
        database.execute("INSERT INTO notes VALUES (?)", [f"{number:0150}"])
    database.close()


def run_programs(root, timed=seconds):
    """The seconds that each step takes."""
    environment = os.environ | {"GIT_CONFIG_GLOBAL": os.devnull}

    def shell(script):
        command = ["bash", "-e", "-o", "pipefail", "-c", script]
        subprocess.run(command, cwd=root, env=environment, stdout=subprocess.DEVNULL, check=True)

    def after_a_pause(script):
        time.sleep(_PAUSE_SECONDS)
        return timed(shell, script)

    with tempfile.NamedTemporaryFile() as archive:
        left_out = ["--exclude=site-packages", "--exclude=__pycache__"]
        library = sysconfig.get_path("stdlib")
        subprocess.run(["tar", "-cf", archive.name, *left_out, "-C", library, "."], check=True)
        settle()
        times = {"untar": timed(shell, f"mkdir lib; tar -C lib -xf {archive.name}; sync lib")}
    drop_cached_pages(root / "lib")
    times["`ls -lR`"] = after_a_pause("ls -lR lib")
    read_all = "tar -c lib | cat"  # Given /dev/null itself, tar would read nothing.
    times["Read every file"] = timed(shell, read_all)
    times["Read them again"] = after_a_pause(read_all)
    times["`git add`"] = timed(shell, "git init -q lib; git -C lib add .; sync lib")
    times["`git status`"] = after_a_pause("git -C lib status --short")
    times[f"{COMMITS} SQLite commits"] = timed(commit_rows, root / "notes.db")
    times["`rm -r`"] = timed(shell, "rm -r lib notes.db; sync .")
    return times
