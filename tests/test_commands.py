"""The command line's contract, without a mount."""

import os
import subprocess
import sys

import pytest

from harness.mounts import BIN, Site


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("commands")) as site:
        site.create()
        (site.root / "full").mkdir()
        (site.root / "full/precious").touch()
        yield site


def everything(site):
    return {
        path: path.is_file() and path.read_bytes()
        for path in site.root.rglob("*")
        if "state" not in path.parts
    }


@pytest.mark.parametrize(
    "command, code, message",
    [
        ("create new", 2, "--disks N"),
        ("create a b c --disks 3", 2, "--disks N"),
        ("create new --disks 8 --codec zip", 2, "ldpc2d"),
        ("create new --disks 2", 1, "nearest shape that can is 3 disks"),
        ("create new --disks 8 --codec raid6 --parity 3", 1, "8 disks with parity 2"),
        ("create new --disks 40 --codec raid6", 1, "--width"),
        ("create new --disks 65 --width 8", 1, "to 64 disks"),
        ("create new --disks 4 --width 8", 1, "from 8"),
        ("create new --disks 8 --option colour=3", 1, "no option 'colour'"),
        ("create pool --disks 8", 1, "already holds a pool"),
        ("create a b pool/disk0", 1, "already holds a disk"),
        ("create a b full", 1, "not empty"),
        ("create a b full/precious", 1, "Not a directory"),
        ("create a b ./a", 1, "the same place"),
        ("create a b a/c", 1, "inside"),
        ("create a b /proc/disk", 1, "cannot use /proc/disk"),
        ("status absent", 1, "No such file"),
        ("status full --json", 1, "no ldpcfs pool"),
        ("mount full mnt", 1, "no ldpcfs pool"),
        ("mount pool absent", 1, "not a directory"),
        ("mount pool pool", 1, "overlaps"),
        ("mount pool mnt -o fast", 2, "no mount option 'fast'"),
        ("mount pool mnt -o deadline=soon", 2, "must be a time"),
        ("unmount mnt", 1, "no ldpcfs pool is mounted"),
        ("damage pool --sectors nan --yes", 2, "from 0 to 1"),
        ("damage pool --sectors 0.5 --disk 8 --yes", 1, "no disk 8"),
        ("damage pool --sectors 0.5", 1, "Aborted"),
        ("repair pool --replace pool/disk0", 2, "OLD=NEW"),
        ("salvage pool pool/disk0/out", 1, "inside"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(made, command, code, message):
    before = everything(made)
    done = made.run(*command.split(), expect=code, cwd=made.root)
    assert message in done.stderr and done.stdout == ""
    assert everything(made) == before


@pytest.mark.parametrize(
    "command, message",
    [
        ("repair pool --replace nowhere=new", "not a disk of this pool"),
        ("repair pool --replace pool/disk0=full", "not empty"),
        ("repair pool --replace pool/disk0=pool/disk1", "the same place"),
        ("disk add pool full", "not empty"),
        ("disk add pool pool/disk1", "already a disk"),
        ("convert pool --codec raid6 --parity 3", "nearest shape"),
        ("convert pool --codec raid6 --width 9", "more disks"),
    ],
)
def test_a_refused_change_leaves_the_pool_healthy(made, command, message):
    assert message in made.run(*command.split(), expect=1, cwd=made.root).stderr
    assert made.report("scrub")["codec"] == "ldpc2d" and os.listdir(made.root / "full") == [
        "precious"
    ]


def test_json_keys_and_ways_to_name_a_pool(made):
    before = everything(made)
    report = made.report("scrub")
    assert (report["state"], report["codec"], report["tolerates_disks"]) == ("healthy", "ldpc2d", 3)
    assert report["lost"] == [] and report["bytes_read"] > 0 == report["bytes_written"]
    disks = [str(made.disk(number)) for number in range(8)]
    assert [(disk["path"], disk["state"]) for disk in report["disks"]] == [
        (it, "ok") for it in disks
    ]
    for pool in [disks[5]], disks[::-1], [f"{made.pool}/"]:
        assert "The pool is healthy" in made.run("status", *pool).stdout
    assert everything(made) == before


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["status", "POOL"]])
def test_quick_commands_do_not_import_numba(made, arguments):
    arguments = [made.pool if it == "POOL" else it for it in arguments]
    command = [sys.executable, "-X", "importtime", BIN / "ldpcfs", *arguments]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert " click\n" in imports and "numba" not in imports


def test_shell_completion():
    request = {
        "_LDPCFS_COMPLETE": "bash_complete",
        "COMP_WORDS": "ldpcfs disk o",
        "COMP_CWORD": "2",
    }
    done = subprocess.run(
        [BIN / "ldpcfs"], env=os.environ | request, capture_output=True, text=True
    )
    assert done.stdout.split() == ["plain,offline", "plain,online"]
