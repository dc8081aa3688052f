"""What `status` says of the margin that is left, of running jobs, and of all mounted pools."""

import itertools
import json
import os
import random
import subprocess
import threading

import pytest

import ldpcfs
from harness.mounts import MIB, wait_until
from harness.pools import contents, job, new_pool, places, reopen, tiny_code, write
from ldpcfs.control.protocol import Request
from ldpcfs.pool.activity import Activity
from ldpcfs.support.text import shell_words
from ldpcfs.tools.prometheus import metrics
from ldpcfs.tools.report import job_line
from ldpcfs.tools.routing import perform
from ldpcfs.upkeep.background import Background
from ldpcfs.upkeep.stripe_repair import StripeRepairer

CODE = tiny_code("ldpc2d")
DISKS = places(CODE.width)
DATA = random.Random(0).randbytes(600_000)


def survives(machine, lost):
    other = machine.after_kill()
    for disk in lost:
        del other.devices[disk]
    with reopen(other, write=False) as pool:
        try:
            return contents(pool) == {b"/f": DATA}
        except OSError:
            return False


@pytest.mark.parametrize("count, missing", [(5, 0), (5, 1), (5, 2), (7, 1), (7, 2)])
def test_it_can_lose_as_many_disks_as_it_says_and_no_more(machine, count, missing):
    with new_pool(machine, CODE, count) as pool:
        write(pool, b"/f", DATA)
    for disk in DISKS[:missing]:
        del machine.devices[disk]
    with reopen(machine, write=False) as pool:
        report = job(pool, "status")
    margin = report["can_lose_disks"]
    assert f'ldpcfs_can_lose_disks{{pool="{report["pool"]}"}} {margin}' in metrics(report)
    for more, expected in (margin, True), (margin + 1, False):
        losses = itertools.combinations(machine.devices, more)
        assert all(survives(machine, lost) for lost in losses) == expected


def test_the_margin_counts_every_way_of_lacking_a_chunk(machine):
    def margin():
        return job(pool, "status")["can_lose_disks"]

    with new_pool(machine, CODE) as pool:
        job(pool, "disk offline", disk=DISKS[0])
        assert margin() == 1  # For what is written next.
        write(pool, b"/f", DATA)
        job(pool, "disk online", disk=DISKS[0])
        assert margin() == 2
    with reopen(machine) as pool:
        machine.rot(DISKS[1], 1, only="chunks")
        contents(pool)
        assert margin() == 1
        machine.devices[DISKS[2]].root.entries["chunks"].entries.clear()
        assert margin() == 0
        assert job(pool, "repair")["can_lose_disks"] == 2


def test_the_rate_is_that_of_the_last_minute():
    now = 0
    activity = Activity("scrub", True, lambda: now)
    activity.advance("Scrubbing", 0, 0)
    assert job_line(activity.describe()) == "A scrub is running in the background: scrubbing."
    for now in range(1, 201):
        activity.advance("Scrubbing", (50 * min(now, 100) + 10 * now) * MIB, 79_000 * MIB)
    assert job_line(activity.describe()).endswith(
        "scrubbing, 8% of 77.1 GiB, 10.0 MiB/s, about 2 hours left."
    )
    activity.advance("Checking", 5, 10)
    assert activity.describe()["seconds_left"] is None


@pytest.mark.parametrize(
    "name, arguments",
    [
        ("scrub", {}),
        ("repair", {}),
        ("conversion", {"codec": "raid6", "width": None, "parity": None, "options": {}}),
    ],
)
def test_a_running_job_is_shown(machine, name, arguments):
    seen = []
    with new_pool(machine, CODE) as pool:
        write(pool, b"/f", DATA)
    with reopen(machine) as pool:
        job(pool, name, lambda *_: seen.append(job(pool, "status")), **arguments)
        assert job(pool, "status")["running"] == []
    assert {it["job"] for report in seen for it in report["running"]} == {name}
    shown = [report for report in seen if report["running"][0]["total_bytes"] >= len(DATA)]
    assert f'task="{name}"' in metrics(shown[0])


def test_a_scrub_in_the_background_is_shown(machine, monkeypatch):
    go_on = threading.Event()
    monkeypatch.setattr(
        StripeRepairer,
        "scrub_and_repair",
        lambda self, **_: self._progress("Scrubbing", 1, 2) or go_on.wait(60),
    )
    with new_pool(machine, CODE) as pool:
        background = Background(pool, scrub_interval=0.01)
        wait_until(pool.jobs.running)
        (running,) = job(pool, "status")["running"]
        go_on.set()
        background.stop()
    assert (running["job"], running["background"], running["done_bytes"]) == ("scrub", True, 1)


@pytest.mark.parametrize(
    "asked", [Request("scrub"), Request("repair", {"missing_only": False, "replace": {}})]
)
def test_another_process_sees_a_job_on_a_pool_that_is_not_mounted(site, asked):
    site.create("ldpc2d", 3)
    with ldpcfs.open_pool(site.pool, write=True) as volume, volume.open("f", "wb") as file:
        file.write(DATA)
    said = []

    def progress(phase, done, total):
        if phase == "Scrubbing" and not said:
            said.append(site.run("status", site.pool).stdout)

    perform([str(site.pool)], asked, progress)
    assert f"A {asked.job} is running: scrubbing, 100% of " in said[0]


def test_without_an_argument_it_lists_the_mounted_pools(site):
    """Other tests may have pools mounted, in any state."""

    def ours():
        pools = json.loads(site.run("status", "--json", expect=None).stdout)["pools"]
        return [report for report in pools if report["mount_point"] == str(site.mnt)]

    site.create("ldpc2d", 3).mount()
    site.delete_disks(1)
    listed = site.run("status", expect=None)
    assert f"{site.mnt}: degraded, 3 disks, can lose 0 more" in listed.stdout
    assert f"Next: ldpcfs status {site.mnt}\n" in listed.stdout and listed.returncode >= 3
    (report,) = ours()
    text = site.run("status", "--prometheus", expect=None).stdout
    assert report["pool"] in text and text.count("# TYPE ldpcfs_state ") == 1
    site.kill()
    assert "has died" in ours()[0]["error"]


def test_the_metrics_of_two_pools_stand_together(machine):
    with new_pool(machine, CODE) as pool:
        report = job(pool, "status")
    lines = metrics(report, report | {"pool": "other"}).splitlines()
    names = [line.partition("{")[0] for line in lines if line[0] != "#"]
    assert len(list(itertools.groupby(names))) == len(set(names)) == (len(lines) - len(names)) / 2


def test_a_shell_reads_back_the_words_that_advice_quotes():
    words = ["plain", "a b", "it's", "$(x)!", "line\nbreak'\\!7", "\udcff\x1b[0m", "é"]
    line = shell_words(words)
    done = subprocess.run(["bash", "-c", f"printf '%s\\0' {line}"], capture_output=True, check=True)
    assert line.isprintable() and os.fsdecode(done.stdout).split("\0")[:-1] == words
