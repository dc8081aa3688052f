"""A mount never needs what lies under it, and outlives trouble with its socket and its log."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import ldpcfs
from harness.mounts import as_root, wait_until
from ldpcfs.control.client import is_listening
from ldpcfs.control.listener import Listener
from ldpcfs.control.paths import socket_directory, socket_path
from ldpcfs.mount.surroundings import check_mount_point
from ldpcfs.support.mounts import resolve_outside


def fill_the_working_copy(site):
    """Past SQLite's cache, so that it needs its temporary file. A process can be given up on."""
    script = """
import os
for number in range(70):
    open(str(number), "w").close()
    for name in range(15):
        os.setxattr(str(number), f"user.{name}", bytes(64000))
"""
    writer = subprocess.Popen([sys.executable, "-c", script], cwd=site.mnt)
    try:
        assert writer.wait(60) == 0
    except subprocess.TimeoutExpired:
        site.kill()
        writer.wait()
        raise


def held_by(process):
    links = Path(f"/proc/{process}/fd").iterdir()
    return [os.path.realpath(link) for link in [*links, f"/proc/{process}/cwd"]]


def test_nothing_that_the_environment_names_under_the_mount_is_used(site):
    (site.root / "link").symlink_to("mnt")
    names = "SQLITE_TMPDIR XDG_CACHE_HOME PYTHONPATH"
    site.environment |= dict.fromkeys(names.split(), str(site.root / "link/later"))
    site.environment["TMPDIR"] = "."
    site.create(disks=3)
    mount = subprocess.Popen(
        site.command(["mount", "../pool", ".", "-f"]), env=site.environment, cwd=site.mnt
    )
    site._children.append(mount)
    wait_until(lambda: os.path.ismount(site.mnt))
    site.adopt_daemon()
    (site.mnt / "later").mkdir()
    fill_the_working_copy(site)
    held = held_by(site.daemon)
    assert any("etilqs" in path for path in held)
    assert [path for path in held if path.startswith(str(site.mnt))] == []


def test_directories_that_later_lead_into_the_mount_are_not_followed(site):
    temporary = site.root / "temporary"
    temporary.mkdir()
    site.environment |= {"TMPDIR": str(temporary), "NUMBA_CACHE_DIR": str(site.mnt / "cache")}
    site.create(disks=3).mount()
    temporary.rmdir()
    temporary.symlink_to(site.mnt)
    wait_until(lambda: not any("temporary" in path for path in held_by(site.daemon)))
    fill_the_working_copy(site)
    assert [path for path in held_by(site.daemon) if path.startswith(str(site.mnt))] == []
    site.unmount()
    assert os.listdir(site.mnt) == []


@pytest.mark.parametrize("trouble", ["under the mount", "full", "a file"])
def test_the_log_goes_elsewhere(site, trouble):
    state = site.root / "state"
    if trouble == "under the mount":
        state.symlink_to(site.mnt)
    elif trouble == "a file":
        state.touch()
    else:
        state.mkdir()
        as_root("mount", "-t", "tmpfs", "-o", "size=4k,mode=777", "tmpfs", state)
        (state / "filler").write_bytes(bytes(4096))
    site.environment["HOME"] = str(site.root / "home")
    site.create(disks=3).mount()
    log = Path(site.report("status")["log"])
    site.unmount()
    text = log.read_text()
    log.unlink()
    assert "mounted pool" in text and not log.is_relative_to(state) and os.listdir(site.mnt) == []


@pytest.mark.parametrize(
    "needed", [ldpcfs.__file__, pytest.__file__, os.__file__, f"{socket_directory(os.geteuid())}/x"]
)
def test_a_mount_may_not_hide_the_program_or_the_socket(needed):
    with pytest.raises(ldpcfs.PoolError, match="would hide"):
        check_mount_point(os.path.realpath(Path(needed).parent.parent))


def test_a_path_is_outside_only_if_no_step_of_it_is_inside(tmp_path):
    point = tmp_path / "mnt"
    point.mkdir()
    (point / "out").symlink_to(tmp_path / "far")
    for name, target in ("through", "mnt/out"), ("near", "far/../mnt2"), ("loop", "loop"):
        (tmp_path / name).symlink_to(target)
    names = "mnt", "mnt/new/er", "through", "mnt/..", "loop", "near/x"
    resolved = [resolve_outside(f"{tmp_path}/{name}", str(point)) for name in names]
    assert resolved == [None] * 5 + [f"{tmp_path}/mnt2/x"]


def test_commands_reach_a_mount_whose_socket_was_just_removed(site):
    site.create(disks=3).mount()
    path = socket_path(str(site.mnt), os.geteuid())
    for command in ("status", site.mnt), ("repair", site.pool):
        os.unlink(path)
        site.run(*command)
    os.unlink(path)
    site.unmount()
    assert not os.path.exists(path)


def test_a_detached_mount_leaves_the_socket_to_the_next(site):
    site.create(disks=3).mount()
    with open(site.mnt / "keeps it alive", "w"):
        subprocess.run(["fusermount3", "-uz", site.mnt], check=True)
        site.pool = site.root / "second"
        site.create("raid6", 4).mount()
        for _ in range(3):
            os.unlink(socket_path(str(site.mnt), os.geteuid()))
            assert "raid6" in site.run("status", site.mnt).stdout
        assert site.log().count("made again") == 3


def replace_with_a_dead_socket(path):
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(f"{path}.other")
    os.rename(f"{path}.other", path)


@pytest.mark.parametrize(
    "mishap",
    [
        replace_with_a_dead_socket,
        lambda path: (path.unlink(), (path / "inner").mkdir(parents=True)),
        lambda path: shutil.rmtree(path.parent),
        lambda path: (shutil.rmtree(path.parent), path.parent.touch()),
        lambda path: (shutil.rmtree(path.parent), path.parent.mkdir(0o777)),
        lambda path: (path.parent.rename(f"{path.parent}2"), path.parent.symlink_to("nowhere")),
    ],
)
def test_the_socket_comes_back(tmp_path_factory, mishap):
    path = tmp_path_factory.mktemp("s") / "private/s"

    def greet(connection):
        with connection:
            connection.recv(1) and connection.sendall(b"here")

    listener = Listener(str(path), "", greet)
    mishap(path)
    wait_until(lambda: is_listening(str(path)))
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(path))
        client.sendall(b"?")
        assert client.recv(9) == b"here"
    listener.close()
    assert not path.exists() and path.parent.stat().st_mode & 0o777 == 0o700
