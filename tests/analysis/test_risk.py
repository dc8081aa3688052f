"""The yearly chance of loss, against a simulation, the textbook and the real decoder."""

import json
import os
import random
import subprocess
from itertools import combinations
from math import comb

import pytest
from click.testing import CliRunner
from pytest import approx

from harness.mounts import BIN, run_create
from ldpcfs import codecs, open_pool
from ldpcfs.codecs.analysis.stripe_survival import decodes
from ldpcfs.codecs.engine.planner import Planner
from ldpcfs.support.quantities import YEAR
from ldpcfs.tools.analyze import analyze


def run(*words):
    return CliRunner().invoke(analyze, ["risk", *map(str, words)], catch_exceptions=False)


def figures(*words):
    return json.loads(run(*words, "--json").stdout)


def test_raid5_as_in_the_textbook():
    drives = codecs.Drives(count=5, used_bytes=2e12, replace_seconds=0)
    found, years = codecs.raidz_risk(1, drives), 2e12 / 50e6 / YEAR
    assert found.from_dead_drives == approx(5 * 4 * 0.02**2 * years, rel=0.01)
    assert found.from_bad_sectors == approx(5 * 0.02 * (1 - 0.5273), rel=0.03)  # 1 / e^0.64


def test_dead_drives_against_a_simulation():
    """Each drive is out for exactly 18 days, and a loss is a third death while two are."""
    rng, years, out, back_at, now, losses = random.Random(1), 100_000, 0.05, [], 0.0, 0
    while (now := now + rng.expovariate(6 * 0.4)) < years:
        back_at = [it for it in back_at if it > now]
        if rng.randrange(6) >= len(back_at):
            losses += len(back_at) == 2
            back_at = [*back_at, now + out][:2]
    drives = codecs.Drives(count=6, used_bytes=0, failure_rate=0.4, replace_seconds=out * YEAR)
    assert codecs.raidz_risk(2, drives).yearly_loss == approx(losses / years, rel=0.1)


def test_the_decoder_meets_no_more_fatal_pairs_than_the_model_allows():
    code = codecs.ldpc2d.build(5, 2, prime=7)
    planner, rows, fatal = Planner(code), len(code.columns[0]), 0
    for pair in combinations([cell for column in code.columns[1:] for cell in column], 2):
        erased = code.erased_by([0])
        erased[list(pair)] = True
        fatal += not decodes(planner, erased)
    assert 0 < fatal <= comb(4, 2) * rows


def test_a_plan():
    found = figures("--disks", 6, "--size", "8TB")
    assert found == figures("6 drives of 8 TB") == figures("6x8T") == figures(6, "x", "8tb")
    assert found["drives"]["used_bytes"] == 6.4e12 and found["beside"][0]["code"] == "RAID-Z2"
    assert found["yearly_loss"] == approx(found["beside"][0]["yearly_loss"], rel=0.01)
    assert figures("6x8TB", "--parity", 3)["yearly_loss"] < found["yearly_loss"] / 100
    assert figures("6x8TB", "--width", 4)["from_bad_sectors"] < found["from_bad_sectors"]
    for worse in "--failure-rate=5%", "--replace-time=2w", "--rebuild-rate=9MB/s", "--full=100%":
        assert figures("6x8TB", worse)["yearly_loss"] > 1.1 * found["yearly_loss"]
    assert figures("6x8TB", "--errors-per-bit", 0)["from_bad_sectors"] == 0
    assert "2% of them die in a year" in run("6x8TB").stdout


@pytest.mark.parametrize(
    "words, message",
    [
        ("", "give either"),
        ("--disks 6", "--size"),
        ("6 drives of 8", "with its unit"),
        ("6x8TB --width 7", "width must be"),
        ("6x8TB --errors-per-bit nan", "negative"),
        ("6x8TB --errors-per-bit 0.1", "survival"),
        ("pool --parity 3", "POOL alone"),
    ],
)
def test_refusals(words, message):
    done = run(*words.split())
    assert done.exit_code == 2 and message in done.stderr


def test_a_pool(tmp_path):
    run_create(tmp_path / "pool", "--disks", 5, "--width", 4, "--codec", "raid6")
    with open_pool(tmp_path / "pool", write=True) as volume, volume.open("f", "wb") as file:
        file.write(os.urandom(5_000_000))
    found = figures(tmp_path / "pool")
    assert found["drives"]["count"] == 5 and found["drives"]["used_bytes"] == approx(2e6, rel=0.2)
    assert found["code"] == "raid6" and "fail together" in found["notes"][0]


def test_a_long_analysis_shows_progress_on_a_terminal():
    controller, terminal = os.openpty()
    command = [BIN / "ldpcfs", "analyze", "survival", "--disks", "8", "--trials", "100000"]
    with subprocess.Popen(command, stderr=terminal) as analysis:
        os.close(terminal)
        try:
            shown = b""
            while b"point 1 of 27, stripe " not in shown:
                shown += os.read(controller, 4096)
        finally:
            analysis.kill()
            os.close(controller)
