"""Options change while the pool is in use, or are refused with nothing changed."""

import errno
import os

import pytest

from harness.mounts import wait_until
from harness.privileges import rooted
from ldpcfs.mount.mount_points import mount_at


@rooted
def test_remount(site):
    site.create("raid6", 4).mount("scrub_interval=never,noatime")

    def flags():
        return {"ro", "noexec", "nosuid", "noatime"} & {*mount_at(str(site.mnt)).options}

    with open(site.mnt / "file", "w") as file:
        file.write("kept")
        assert "open for writing" in site.run("remount", site.mnt, "-o", "ro", expect=1).stderr
    refusal = site.run("remount", site.mnt, "-o", "ro,allow_other", expect=1).stderr
    assert "can change only" in refusal and flags() == {"nosuid", "noatime"}
    with open(site.mnt / "file") as file:
        site.run("mount", "-o", "remount,ro,noexec", site.mnt)
        assert flags() == {"ro", "noexec", "nosuid", "noatime"} and file.read() == "kept"
    with pytest.raises(OSError, match=os.strerror(errno.EROFS)):
        (site.mnt / "other").touch()
    assert not site.report("status")["ever_scrubbed"]
    site.run("mount", site.pool, site.mnt, "-o", "remount,rw,exec,atime,scrub_interval=1s")
    (site.mnt / "other").touch()
    assert flags() == {"nosuid"}
    wait_until(lambda: site.report("status")["ever_scrubbed"])
    site.run("umount", site.mnt)
    site.mount("ro")
    assert "began read-only" in site.run("remount", site.mnt, "-o", "rw", expect=1).stderr
