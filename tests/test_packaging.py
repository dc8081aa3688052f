"""The checkout and the installed package have one layout."""

import os
import site
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parent.parent


def test_python_in_the_checkout_needs_only_the_libraries():
    """Without `site`, no editable install can supply what the checkout lacks."""
    script = (
        "import ldpcfs, ldpcfs.tools.main; from ldpcfs.codecs import ldpc2d;"
        "print(ldpcfs.__file__, ldpcfs.open_pool.__name__, ldpc2d.build.__name__)"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(site.getsitepackages())}
    command = [sys.executable, "-S", "-c", script]
    printed = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    assert printed == f"{ROOT}/ldpcfs/__init__.py open_pool build\n"


def test_every_module_is_in_a_package_that_gets_installed():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    assert settings["packages"]["find"]["include"] == ["ldpcfs*"]
    folders = {path.parent for path in (ROOT / "ldpcfs").rglob("*.py")}
    assert [folder for folder in folders if not (folder / "__init__.py").exists()] == []


def test_every_dependency_is_pinned_within_its_range():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = (line.split("==") for line in lines if not line.startswith("#"))
    versions = {canonicalize_name(name): version for name, version in pins}
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    groups = [settings["build-system"]["requires"], settings["project"]["dependencies"]]
    for group in *groups, *settings["project"]["optional-dependencies"].values():
        for wanted in map(Requirement, group):
            assert versions[canonicalize_name(wanted.name)] in wanted.specifier
