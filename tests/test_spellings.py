"""What people type is understood, or refused with what would have been."""

import json
import os
import shlex

import pytest
from click.testing import CliRunner

from harness.mounts import run_create
from ldpcfs.mount.options import parse_options
from ldpcfs.support.errors import PoolError
from ldpcfs.support.quantities import DAY, bytes_in
from ldpcfs.tools.commands import ldpcfs


def run(line, expect=0):
    done = CliRunner().invoke(ldpcfs, shlex.split(line), catch_exceptions=False)
    assert done.exit_code == expect, done.output
    return done


def paths():
    return [disk["path"] for disk in json.loads(run("status pool --json").stdout)["disks"]]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))


@pytest.fixture
def pool():
    run_create("pool", "--disks", 5, "--width", 4, "--codec", "raid6")


@pytest.mark.parametrize(
    "text, seconds",
    [
        *((text, 14 * DAY) for text in ("2w", "2W", "2 weeks", "14d", "14days", "1w7d", "1209600")),
        *(("weekly", 7 * DAY), ("1.5h", 5400), ("90min", 5400), ("1mo", 30 * DAY)),
        *(("never", 0), ("0", 0), ("1e4", 10_000), ("3s", 3), ("1e1s", 10)),
    ],
)
def test_times(text, seconds):
    options = parse_options(f"Scrub-Interval={text}")
    assert (options.seconds, options.warnings) == ({"scrub_interval": seconds}, [])


@pytest.mark.parametrize("text", ["", "soon", "-1", "-1d", "nan", "inf", "1d12", "1M", "3x", "d"])
def test_what_is_not_a_time(text):
    with pytest.raises(ValueError, match="must be a time"):
        parse_options(f"scrub_interval={text}")


@pytest.mark.parametrize("text, seconds, hint", [("3", 3, "write 3d"), ("1m", 60, "write 1mo")])
def test_a_time_that_is_probably_not_meant(text, seconds, hint):
    options = parse_options(f"scrub_interval={text}")
    assert options.seconds["scrub_interval"] == seconds and hint in options.warnings[0]


def test_sizes():
    assert [bytes_in(it) for it in ("8TB", "8 tb", "8T", "0.5TiB")] == [8e12, 8e12, 8e12, 1 << 39]
    with pytest.raises(ValueError, match="unit"):
        bytes_in("8")


def test_generic_mount_options():
    options = parse_options(
        "defaults,lazytime,nodiratime,norelatime,owner,group,user=ann,user_id=0,X-mount.mkdir,"
        "x-systemd.after=/mnt/a,iversion,silent,user_xattr,Allow-Other, nosuid ,,strictatime"
    )
    assert options.for_fuse == ["allow_other", "nosuid"] and options.keeps_atime
    assert options.warnings == ["strictatime is taken as relatime"]


@pytest.mark.parametrize(
    "line, message",
    [
        ("unmont mnt", "There are: create, mount, unmount"),
        ("disk delete pool 1", "offline, online, remove"),
        ("umount", "'MOUNTPOINT'"),
        ("mount pool", "Missing argument 'MOUNTPOINT'"),
        ("salvage pool", "Missing argument 'DEST'"),
        ("disk add pool", "Missing argument 'DISK'"),
        ("disk remove pool", "Missing argument 'DISK'"),
        ("disk remove", "Missing argument 'POOL...'"),
        ("mount pool mnt -o fast", "scrub_interval=TIME"),
        ("create pool --disks 4 --codec zip", "'raid6'"),
        ("damage pool --sectors 20", "0% to 100%"),
    ],
)
def test_a_refusal_says_what_is_wanted(line, message):
    assert message in run(line, expect=2).stderr


@pytest.mark.parametrize("name", ["RAID6", "raid-6", "Raid_6"])
def test_codec_names(name):
    assert "with raid6" in run(f"create pool --disks 4 --codec {name}").stdout


def test_help_gives_the_defaults():
    text = " ".join(run("create --help").stdout.split())
    assert "[default: 1 for a width of 3, 2 for 4 to 6, and 3 for more" in text
    assert "[default: all the disks]" in text


@pytest.mark.parametrize(
    "place, advice",
    [
        ("nas:/srv/x", "sftp://nas/srv/x"),
        ("ann@nas.local:x", "sftp://ann@nas.local/FULL/PATH"),
        ("sftp:/nas/x", "sftp://nas/x"),
        ("s3:bucket", "s3://bucket"),
        ("ann:secret@nas:/x", "sftp://USER@HOST/PATH"),
        ("/dev/sdzz1", "a disk is a directory"),
    ],
)
def test_what_is_not_a_directory_makes_none(place, advice):
    for line in f"create a b {place}", f"create {place} --disks 4", f"disk add pool {place}":
        with pytest.raises(PoolError) as refusal:
            run(line)
        assert advice in str(refusal.value) and "secret" not in str(refusal.value)
    assert os.listdir() == []


def test_a_local_name_may_hold_a_colon():
    assert "a:1 is a local directory" in run("create a:1 ./nas:/x c --codec raid6").stderr
    assert os.path.isdir("nas:/x/chunks")


def test_a_pool_has_no_name():
    assert "tank would be one more disk" in run("create tank a b c d --codec raid6").stderr
    assert run("create e f g h --codec raid6").stderr == ""


def test_replacements(pool, tmp_path):
    run("repair pool --replace 1=~/new --replace pool/disk2=a=b")
    assert paths()[1:3] == [f"{tmp_path}/home/new", f"{tmp_path}/a=b"]
    run("repair pool --replace a=b=c=d --replace ~/new=e")
    assert paths()[1:3] == [f"{tmp_path}/e", f"{tmp_path}/c=d"] and not os.path.exists("~")


def test_a_number_or_a_path_names_a_disk(pool):
    before = paths()
    assert f"Disk 3 is {before[3]}." in run("disk offline pool 3").stderr
    assert json.loads(run("status pool --json", 3).stdout)["disks"][3]["state"] == "offline"
    run("disk online pool 3")
    run("disk remove pool 1")
    run("disk add pool 0")
    run("disk remove pool 0")  # The directory, which is now a disk.
    assert paths() == [before[0], *before[2:]]
    with pytest.raises(PoolError, match="disks 0 to 3"):
        run("disk offline pool 4")
    assert "20.00%" in run("damage pool --sectors 20% --disk pool/disk3", 1).stderr
    run("damage pool --sectors 100% --disk pool/disk3 --yes")
    disks = json.loads(run("status pool --json", 3).stdout)["disks"]
    assert [disk["state"] != "ok" for disk in disks] == [False, False, True, False]
