"""The README's install works as written, under another root and without the network."""

import os
import re
import shutil
import site
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_the_install(tmp_path):
    lines = re.findall(r"^    sudo (?!apt)(.*)", (ROOT / "README.md").read_text(), re.MULTILINE)
    script = re.sub(r"(?<!\S)/(opt|usr)/", rf"{tmp_path}/\1/", "\n".join(lines))
    clone, commands = tmp_path / "clone", tmp_path / "usr/local/bin"
    shutil.copytree(ROOT / "ldpcfs", clone / "ldpcfs", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, clone)
    commands.mkdir(parents=True)
    environment = os.environ | {
        "PATH": f"{commands}:/usr/bin:/bin",
        "PYTHONPATH": os.pathsep.join(site.getsitepackages()),  # The libraries are those at hand.
        **dict.fromkeys(("PIP_NO_INDEX", "PIP_NO_DEPS", "PIP_IGNORE_INSTALLED"), "1"),
        "PIP_NO_BUILD_ISOLATION": "0",  # To pip, this turns the isolation off.
    }
    script = script.replace("python3 ", f"{sys.executable} ") + "\nldpcfs-repair --version"
    done = subprocess.run(["sh", "-ec", script], cwd=clone, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert (commands / "ldpcfs").resolve() == tmp_path / "opt/ldpcfs/bin/ldpcfs"
    assert (tmp_path / "usr/local/share/man/man1/ldpcfs-create.1").exists()
