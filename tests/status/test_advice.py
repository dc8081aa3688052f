"""From every state that `status` can report, its "Next:" lines lead to health or to a decision."""

import errno
import os
import random
import re
import shlex
import shutil
import subprocess

import pytest
from click.testing import CliRunner

import ldpcfs
from harness.devices import Devices, forget_cached
from harness.mounts import BIN, MIB, as_root, wait_until
from harness.pools import job, new_pool, places, reopen, tiny_code, write
from ldpcfs.control.protocol import Request
from ldpcfs.support.errors import os_error
from ldpcfs.support.progress import Interrupted
from ldpcfs.tools.advice import advise
from ldpcfs.tools.commands import ldpcfs as commands
from ldpcfs.tools.routing import perform

DATA = random.Random(0).randbytes(7 * MIB)


def paste(site, line):
    """Returns the exit code and the output. A plain command runs in this process, to save time."""
    if re.search(r"&&|\$'", line):
        environment = site.environment | {"PATH": f"{BIN}:{os.environ['PATH']}"}
        done = subprocess.run(
            ["bash", "-c", line], env=environment, capture_output=True, text=True, timeout=200
        )
        if os.path.ismount(site.mnt):
            site.adopt_daemon()
        return done.returncode, done.stdout + done.stderr
    result = CliRunner().invoke(commands, shlex.split(line)[1:], catch_exceptions=False)
    return result.exit_code, result.output


def follow(site, *pool):
    """Returns the last status, which has no "Next:" line. No command is advised twice."""
    status, tried = shlex.join(["ldpcfs", "status", *map(str, pool or [site.pool])]), []
    while found := re.search(r"^Next: (.*)", (said := paste(site, status))[1], re.MULTILINE):
        assert found[1] not in tried, said[1]
        tried.append(found[1])
        code, output = paste(site, found[1])
        assert code in (0, 3, 4) and f"Next: {found[1]}\n" not in output, output
    assert ("\nDecide: " in said[1]) == (said[0] != 0), said[1]
    return said[1]


def choose(site, said, words, **blanks):
    """Run the command of the choice that has these words."""
    line = re.search(rf"^  \S.*{words}.*:\n +(.*)", said, re.MULTILINE)[1]
    line = re.sub(r"\b(NEW_PATH|NEW|DEST)\b\.*", lambda blank: str(blanks[blank[1]]), line)
    code, output = paste(site, line)
    assert code in (0, 3, 4), output
    return output


def put(site, name="f"):
    with ldpcfs.open_pool(site.pool, write=True) as volume, volume.open(name, "wb") as file:
        file.write(DATA)


def assert_whole(site):
    assert "The pool is healthy.\n" in (said := paste(site, f"ldpcfs scrub {site.pool}")[1])
    assert "Next:" not in said and "can lose 2 more" in said
    with ldpcfs.open_pool(site.pool) as volume, volume.open("f") as file:
        assert file.read() == DATA


def rot(site, *numbers):
    for number in numbers:
        with open(min(site.disk(number).glob("chunks/*/*")), "r+b") as chunk:
            chunk.seek(20 * 4096)
            chunk.write(bytes(100 * 4096))
    paste(site, f"ldpcfs scrub {site.pool}")


def interrupt(site, name, **arguments):
    def stop(phase, done, total):
        if done:
            raise Interrupted

    with pytest.raises(Interrupted):
        perform([str(site.pool)], Request(name, arguments), stop)


def offline(site, number=1):
    paste(site, f"ldpcfs disk offline {site.pool} {number}")


def stale(site):
    site.disk(1).rename(site.root / "away")
    put(site, "later")
    (site.root / "away").rename(site.disk(1))


def half_removed(site):
    paste(site, f"ldpcfs disk add {site.pool} {site.disk(5)}")
    put(site, "later")
    interrupt(site, "disk remove", disk=str(site.disk(1)))


def half_converted(site):
    put(site, "later")
    interrupt(site, "conversion", codec="raid6", width=None, parity=None, options={})


def occupied(site):
    site.delete_disks(1)
    (site.disk(1) / "photos").mkdir(parents=True)


def foreign(site):
    site.delete_disks(1)
    paste(site, f"ldpcfs create {site.root}/other --disks 3")
    (site.root / "other/disk0").rename(site.disk(1))


def rolled_back(site):
    shutil.copytree(site.pool, site.root / "earlier")
    put(site, "later")
    for disk in site.pool.iterdir():
        shutil.rmtree(disk / "meta")
        (site.root / "earlier" / disk.name / "meta").rename(disk / "meta")


@pytest.fixture
def filled(site):
    put(site.create("ldpc2d", 5, "--parity", 2))
    return site


CURABLE = {
    "deleted": lambda site: site.delete_disks(1, 3),
    "emptied": lambda site: shutil.rmtree(site.disk(1) / "chunks"),
    "stale": stale,
    "displaced by a disk of another pool": foreign,
    "damaged": lambda site: rot(site, 1),
    "offline": offline,
    "offline and deleted": lambda site: (offline(site), site.delete_disks(2)),
    "offline and needed": lambda site: (offline(site), site.delete_disks(2, 3)),
    "half removed": half_removed,
    "half converted": half_converted,
}


@pytest.mark.parametrize("state", CURABLE)
def test_states_that_commands_cure(filled, state):
    CURABLE[state](filled)
    assert "\nNext: " in paste(filled, f"ldpcfs status {filled.pool}")[1]
    follow(filled)
    assert_whole(filled)


STUCK = {
    "it was not found": lambda site: (offline(site), site.delete_disks(1)),
    "other files, such as photos": occupied,
}


@pytest.mark.parametrize("problem", STUCK)
def test_a_place_that_cannot_be_used_is_left_to_the_user(filled, problem):
    STUCK[problem](filled)
    filled.delete_disks(4)
    said = follow(filled)
    assert re.search(f"Decide: Disk 1 .*{problem}", said) and "can lose 1 more" in said
    choose(filled, said, "another drive", NEW=filled.pool / "new")
    assert_whole(filled)


@pytest.mark.parametrize(
    "fault, problem",
    [
        (lambda drive: drive.unmount(), "no drive is mounted at"),
        (lambda drive: as_root("mount", "-o", "remount,ro", drive.point), "Read-only"),
        (lambda drive: drive.halt(), "Input/output error|Read-only"),
        (lambda drive: (forget_cached(drive.point), drive.break_sectors()), "Input/output error"),
        (lambda drive: drive.refuse_writes(), "Input/output error|Read-only|failed"),
    ],
    ids=["unmounted", "read-only", "halted", "unreadable", "unwritable"],
)
def test_a_drive_that_has_failed_ends_at_its_replacement(site, fault, problem):
    with Devices(site.root / "images") as devices:
        drive = devices.new(site.disk(1))
        put(site.create("ldpc2d", 5, "--parity", 2))
        fault(drive)
        put(site, "later")
        said = follow(site)
        assert re.search(f"Decide: Disk 1 .*({problem})", said)
        choose(site, said, "another drive", NEW=site.pool / "new")
        site.pool = site.pool / "new"
        assert_whole(site)


def test_a_disk_that_refused_writes_is_remembered_until_it_takes_them(machine):
    disks = places(5)
    new_pool(machine, tiny_code("ldpc2d")).close()
    machine.devices[disks[1]].write_error = errno.EIO
    with reopen(machine) as pool:
        write(pool, b"/f", DATA[:100_000])
        assert advise(job(pool, "repair"), disks[:1]).decision.startswith("Disk 1 ")
    machine.devices[disks[1]].write_error = 0
    for writes, name, state in (
        (0, "status", "degraded"),
        (1, "repair", "healthy"),
        (0, "status", "healthy"),
    ):
        with reopen(machine, writes) as pool:
            report = job(pool, name)
        advice = advise(report, disks[:1])
        assert (report["state"], advice.next, bool(advice.decision)) == (
            state,
            "",
            state != "healthy",
        )


@pytest.mark.parametrize("change, words", [("slow", "cure that"), ("full", "delete files")])
def test_a_disk_that_is_slow_or_full_is_left_to_the_user(machine, change, words):
    with new_pool(machine, tiny_code("ldpc2d")) as pool:
        member = pool.members.all[1]
        member.disk.stall(0) if change == "slow" else member.fail(os_error(errno.ENOSPC))
        advice = advise(job(pool, "status"), ["pool"])
    assert not advice.next and words in advice.choices[0][0]


def test_while_a_job_runs_the_advice_is_to_wait(machine):
    new_pool(machine, tiny_code("ldpc2d")).close()
    del machine.devices[places(1)[0]]
    seen = []
    with reopen(machine) as pool:
        job(pool, "repair", lambda *_: seen.append(advise(job(pool, "status"), ["pool"]).next))
    assert set(seen) == {"ldpcfs status pool"}


def test_disks_that_were_not_found_are_not_called_lost(filled):
    elsewhere = [filled.root / f"drive{number}" / "disk" for number in range(3)]
    for number, place in enumerate(elsewhere):
        place.parent.mkdir()
        filled.disk(number).rename(place)
    said = follow(filled)
    assert "Only 2 of the 5 disks are in use" in said and "Data is lost" not in said
    assert "is healthy" in choose(
        filled, said, "other paths", NEW_PATH=shlex.join(map(str, elsewhere))
    )
    follow(filled, filled.disk(3), *elsewhere)
    assert_whole(filled)


@pytest.mark.parametrize("cause", [rot, lambda site, *numbers: site.delete_disks(*numbers)])
def test_loss_ends_at_a_decision_whose_choices_work(filled, cause):
    cause(filled, *range(5 if cause is rot else 3))
    said = follow(filled)
    choose(filled, said, "copy out", DEST=filled.root / "copy")
    assert (filled.root / "copy/ldpcfs-gaps.json").exists()
    if cause is not rot:
        choose(filled, said, "gone for good")
    with ldpcfs.open_pool(filled.pool, write=True) as volume:
        volume.remove("f")
    assert "The pool is healthy" in choose(filled, said, "give up")


def test_an_earlier_state_ends_at_a_decision(filled):
    rolled_back(filled)
    assert "earlier state" in (said := follow(filled)) and "ldpcfs salvage" in said


def test_a_read_only_mount_makes_way_for_the_repair_and_comes_back(filled):
    filled.mnt = filled.root / "it's\n$(odd)"
    filled.mnt.mkdir()
    filled.delete_disks(0)
    filled.mount("ro,noexec")
    assert "The pool is healthy" in follow(filled, filled.mnt)
    assert os.statvfs(filled.mnt).f_flag & (wanted := os.ST_RDONLY | os.ST_NOEXEC) == wanted


def test_a_mount_that_began_without_most_disks_is_mounted_again(filled):
    away = filled.root / "away"
    away.mkdir()
    filled.disk(0).rename(away / "disk0")
    put(filled, "later")
    filled.pool.rename(filled.root / "others")
    away.rename(filled.pool)
    filled.run("mount", filled.pool, filled.mnt)
    filled.adopt_daemon()
    for disk in (filled.root / "others").iterdir():
        disk.rename(filled.pool / disk.name)
    wait_until(lambda: filled.report("status", expect=None)["needs_remount"])
    wait_until(lambda: "The pool is healthy" in follow(filled, filled.mnt))
    assert (filled.mnt / "later").read_bytes() == DATA
