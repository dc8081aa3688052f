"""The manual's examples run as written, and its links lead somewhere."""

import re
import subprocess
from pathlib import Path

from harness.mounts import BIN

ROOT = Path(__file__).parent.parent


def test_the_walk_through(site):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/operating.md").read_text(), re.DOTALL)
    site.mnt.rmdir()
    environment = site.environment | {"PATH": f"{BIN}:{site.environment['PATH']}"}
    command = ["bash", "-ec", "".join(blocks)]
    done = subprocess.run(command, cwd=site.root, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.endswith("['today'] 31457280 healthy\n")
    assert "ldpcfs_tolerates_disks" in (site.root / "ldpcfs.prom").read_text()
    assert '"event": "scrub_done"' in (site.root / "events").read_text()


def test_links():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [
        page.parent / target
        for page in pages
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    ]
    assert len(links) > 20 and [link for link in links if not link.exists()] == []
