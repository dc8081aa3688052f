"""Access control lists. The model test compares their arithmetic with the kernel's own."""

import errno
import os
import stat
import subprocess
from pathlib import Path

import pytest

import ldpcfs
from harness.acls import ACCESS, DEFAULT, encode_acl
from harness.privileges import rooted, succeeds_as
from harness.second_reader import Reader, read_pool

FIXTURES = Path(__file__).parent.parent / "fixtures"
ANN, BOB, STAFF = 1234, 1235, 2000
SHARED = encode_acl(7, 5, 0, users=[(ANN, 7)], mask=7)


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def unpack(site, name):
    archive = FIXTURES / f"{name}.tar.xz"
    subprocess.run(["tar", "-xf", archive, "--no-same-owner", "-C", site.root], check=True)


@rooted
def test_the_kernel_enforces_them_as_they_change(site):
    site.create().mount("allow_other")
    here, file = site.mnt, site.mnt / "f"
    file.write_text("text")
    file.chmod(0o600)
    assert not succeeds_as(ANN, here, "cat f")
    os.setxattr(file, ACCESS, encode_acl(6, 0, 0, [(ANN, 6)], [(STAFF, 4)], mask=6))
    for _ in range(2):
        assert mode_of(file) == 0o660 and succeeds_as(ANN, here, "cat f; echo >> f")
        assert succeeds_as(BOB, here, "cat f", [STAFF])
        assert not succeeds_as(BOB, here, "echo >> f", [STAFF])
        assert not succeeds_as(BOB, here, "cat f", [0]), "the mask is not the group's permission"
        site.unmount()
        site.mount("allow_other")
    file.chmod(0o640)
    assert succeeds_as(ANN, here, "cat f") and not succeeds_as(ANN, here, "echo >> f")
    os.removexattr(file, ACCESS)
    assert not succeeds_as(ANN, here, "cat f")


@rooted
def test_set_id_bits_go_when_an_outsider_sets_a_list_or_writes(site):
    site.create().mount("allow_other")
    site.mnt.chmod(0o777)
    for name, groups, expected in ("outsider", [], 0o775), ("member", [STAFF], 0o2775):
        (site.mnt / name).touch()
        os.chown(site.mnt / name, ANN, STAFF)
        (site.mnt / name).chmod(0o2755)
        assert succeeds_as(ANN, site.mnt, f"setfacl -m u:{BOB}:rwx {name}", groups)
        assert mode_of(site.mnt / name) == expected
    script = 'exec 3>new; chmod 6755 new; echo >&3; test "$(stat -c %a new)" = 755'
    assert succeeds_as(ANN, site.mnt, script)


def test_the_api_inherits_them_and_salvage_copies_them(site):
    site.create().mount()
    (site.mnt / "d").mkdir()
    (site.mnt / "d/earlier").touch()
    os.setxattr(site.mnt / "d", DEFAULT, SHARED)
    (site.mnt / "d/later").mkdir()
    assert os.getxattr(site.mnt / "d/later", ACCESS) == SHARED
    site.unmount()
    with ldpcfs.open_pool(site.pool, write=True) as volume:
        volume.mkdir("d/inner")
        volume.open("d/inner/f", "wb").close()
        volume.open("plain", "wb").close()
    out = site.root / "out"
    site.run("salvage", site.pool, out)
    assert os.getxattr(out / "d/inner", DEFAULT) == os.getxattr(out / "d/inner", ACCESS) == SHARED
    assert os.getxattr(out / "d/inner/f", ACCESS) == encode_acl(6, 5, 0, [(ANN, 7)], mask=6)
    assert (mode_of(out / "d/inner/f"), mode_of(out / "plain")) == (0o660, 0o644)
    assert ACCESS not in os.listxattr(out / "d/earlier")


def test_an_older_pool_gets_them_only_when_asked(site):
    unpack(site, "version-1-raid6")
    site.mount()
    for call in lambda it: os.setxattr(it, ACCESS, SHARED), lambda it: os.getxattr(it, ACCESS):
        with pytest.raises(OSError) as failure:
            call(site.mnt / "text")
        assert failure.value.errno == errno.EOPNOTSUPP
    site.unmount()
    assert Reader(site.pool).features == set()
    site.mount("acl")
    site.remount()
    os.setxattr(site.mnt / "text", ACCESS, SHARED)
    site.unmount()
    assert Reader(site.pool).features == {"acl"}
    assert read_pool(site.pool)[b"/text"].attributes[ACCESS.encode()] == SHARED


def test_the_frozen_pool_that_has_them(site):
    unpack(site, "feature-acl")
    of_file = encode_acl(6, 5, 0, [(ANN, 7)], mask=6)
    entries = read_pool(site.pool)
    assert entries[b"/d"].attributes == {DEFAULT.encode(): SHARED}
    assert entries[b"/d/f"] == (stat.S_IFREG | 0o660, b"shared", {ACCESS.encode(): of_file})
    site.delete_disks(0)
    site.mount()
    (site.mnt / "d/new").touch()
    assert os.getxattr(site.mnt / "d/f", ACCESS) == os.getxattr(site.mnt / "d/new", ACCESS)
    assert (os.getxattr(site.mnt / "d/f", ACCESS), mode_of(site.mnt / "d/f")) == (of_file, 0o660)
