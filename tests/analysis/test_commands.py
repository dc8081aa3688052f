"""`ldpcfs analyze` and `ldpcfs codecs`, as a user runs them."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx

import ldpcfs.codecs
from ldpcfs.tools.analyze import analyze
from ldpcfs.tools.choose import codecs
from ldpcfs.tools.create import create


def run(line, *more):
    name, *arguments = line.split()
    command = {"analyze": analyze, "codecs": codecs}[name]
    return CliRunner().invoke(command, [*arguments, *map(str, more)], catch_exceptions=False)


def figures(line):
    result = run(line, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize(
    "line, key, value, shown",
    [
        ("array --columns 16 --degrees 3,12 --failed 6", "threshold", 0.5754, "0.5754"),
        ("array --columns 11 --cells 2:1 --checks 11:1 --failed 5", "threshold", 0.25, "0.2500"),
        ("mds --columns 13 --designed 3 --failed 6", "threshold", 0.4, "0.4000"),
        ("coupled --degrees 3,6 --coupling 1 --sub-blocks 3", "global", 0.4772, "0.4772"),
        ("coupled --degrees 3,6 --sub-blocks 3", "local", [0.4297, 0.2, 0.4297], "0.4297"),
        ("coupled --degrees 3,7 --sub-blocks 4", "rate", 15 / 28, "0.5357"),
        ("coupled --degrees 4,8 --grid 3 --schedule cross --steps 1", "target", 4, "4 helpers"),
        ("coupled --degrees 3,6 --steps 1 --damage 0.1,0.15", "success", 1, "100.0%"),
        ("design --rate 2/3 --check-degree 7", "share_of_capacity", 0.8231, "2:0.5714,3:0.4286"),
        ("reliability --length 60 --data 40", "stopping_number", 4, "2.14e+10"),
        ("mojette --projections 8 --columns 5", "overhead", 0.04375, "any 5 of 8"),
        ("mojette --projections 4 --columns 3 --have 1,1 --have -1,2", "katz", True, "yes"),
    ],
)
def test_figures_for_scripts_and_for_people(line, key, value, shown):
    assert figures(f"analyze {line}")[key] == approx(value, abs=5e-4)
    assert shown in run(f"analyze {line}").stdout


def test_simulation_and_rate_bounds():
    found = figures(
        "analyze array --columns 9 --degrees 3,7 --failed 5 --damage 0.3 --simulate --rows 300"
    )
    assert found["peeled"]["array"] > 0.9
    assert found["rate_bounds"]["array"] > found["rate_bounds"]["flat"] > found["rate"]


def test_a_designed_distribution_builds_a_mountable_code():
    text = figures("analyze design --rate 0.6 --check-degree 6")["distribution"]
    code = ldpcfs.codecs.build_code("peg", 20, 8, distribution=text)
    assert max(map(len, code.checks)) == 6 and code.rate == approx(0.6, abs=0.002)


def test_survival_beside_reed_solomon():
    line = "analyze survival --disks 8 --dead 1 --dead 4 --sectors 0.02 --sectors 0.2 --trials 50"
    light, heavy, *doomed = figures(line)["points"]
    assert light["chance"] == heavy["chance"] == 1 and heavy["reed_solomon"] < 0.01
    assert [(point["chance"], point["reed_solomon"]) for point in doomed] == [(0, 0)] * 2
    bad_in_row = np.random.default_rng(0).binomial(7, 0.02, (5000, 256))
    assert light["reed_solomon"] == approx((bad_in_row <= 2).all(axis=1).mean(), abs=0.015)
    assert "Reed-Solomon 5+3" in run(line).stdout


def test_survival_of_a_real_pool(tmp_path):
    pool = tmp_path / "pool"
    created = CliRunner().invoke(create, [str(pool), "--disks", "6", "--codec", "raid6"])
    assert created.exit_code == 0, created.output
    flags = "--dead 2 --dead 3 --sectors 0 --trials 5 --json"
    found = json.loads(run(f"analyze survival {flags}", pool).stdout)
    assert (found["codec"], found["disks"]) == ("raid6", 6)
    assert [point["chance"] for point in found["points"]] == [1, 0]
    assert run("analyze survival --codec peg", pool).exit_code == 2
    absent = run(f"analyze survival {flags}", tmp_path / "absent")
    assert (absent.exit_code, absent.stdout) == (1, "") and "absent" in absent.stderr


def test_plot(tmp_path):
    line = "analyze survival --disks 5 --codec mojette --option construction=3.5 --trials 2 --plot"
    assert run(line, tmp_path / "plot.png").exit_code == 0
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    result = run(line, tmp_path / "absent" / "plot.png", "--sectors", 0.1)
    assert result.exit_code == 1 and "cannot write" in result.stderr


def test_the_comparison_recommends():
    found = figures("codecs --disks 8")
    rows = {row["codec"]: row for row in found["codecs"]}
    assert found["recommended"] == "ldpc2d"
    assert set(rows) == {entry["codec"] for entry in figures("codecs")["codecs"]}
    assert (rows["ldpc2d"]["usable_share"], rows["ldpc2d"]["tolerates_disks"]) == (0.625, 3)
    assert rows["raid6"]["scattered_damage"] < 0.05 < 0.3 < rows["ldpc2d"]["scattered_damage"]
    assert "create POOL --disks 33 --codec ldpc2d" in run("codecs --disks 33").stdout


@pytest.mark.parametrize("disks", [3, 4, 5, 6])
def test_a_narrow_pool_is_recommended_the_default(disks):
    assert figures(f"codecs --disks {disks}")["recommended"] == "ldpc2d"


def test_the_comparison_at_a_given_parity():
    found = figures("codecs --disks 7 --parity 6")
    assert [(row["codec"], row["parity"]) for row in found["codecs"]] == [
        ("ldpc2d", 6),
        ("mojette", 6),
    ]
    assert run("codecs --parity 6").exit_code == 2


@pytest.mark.parametrize(
    "line, message",
    [
        ("codecs --disks 2", "from 3 to 64"),
        ("codecs --disks 6 --parity 6", "from 1 to 5"),
        ("analyze array --columns 8 --degrees 3 --failed 2", "two whole numbers"),
        ("analyze array --columns 8 --degrees 3,9 --failed 2", "one cell from a column"),
        ("analyze array --columns 8 --degrees 3,0 --failed 2", "1 or more"),
        ("analyze array --columns 8 --degrees 3,3 --failed 2", "no data fits"),
        ("analyze array --columns 8 --degrees 3,8 --failed 9", "from 1 to 8"),
        ("analyze array --columns 8 --cells 2:1 --failed 2", "both --cells and --checks"),
        ("analyze array --columns 8 --degrees 3,8 --failed 2 --simulate", "needs --damage"),
        ("analyze array --columns 8 --degrees 3,8 --failed 2 --damage nan", "from 0 to 1"),
        ("analyze coupled --degrees 3,6 --coupling 3", "from 0 to 2"),
        ("analyze coupled --degrees 3,6 --damage 0,1", "need --steps"),
        ("analyze coupled --degrees 3,6 --steps 1 --target 8", "from 0 to 7"),
        ("analyze coupled --degrees 3,6 --steps 1 --damage 1,0", "backwards"),
        ("analyze design --rate 1/0 --check-degree 7", "from 0 to 1"),
        ("analyze design --rate 0.9 --check-degree 7", "mean degree 0.7"),
        ("analyze reliability --length 10 --data 10", "from 1 to 9"),
        ("analyze reliability --length 10 --data 9", "too few"),
        ("analyze reliability --length 60 --data 40 --nodes 1", "two nodes"),
        ("analyze mojette --projections 8 --columns 9", "from 1 to 8"),
        ("analyze mojette --projections 8 --columns 5 --have 2,4", "coprime"),
        ("analyze survival", "either a POOL"),
        ("analyze survival --disks 8 --dead 9", "from 0 to 8"),
        ("analyze survival --disks 8 --option prime=3", "no option"),
        ("analyze survival --disks 8 --plot plot.txt", ".png"),
    ],
)
def test_wrong_usage(line, message):
    result = run(line, "--json")
    assert (result.exit_code, result.stdout) == (2, "") and message in result.stderr


@pytest.mark.parametrize(
    "module, line, extra",
    [
        ("scipy.optimize", "analyze design --rate 0.5 --check-degree 5", "analysis"),
        ("matplotlib", "analyze survival --disks 8 --plot plot.png", "plot"),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, module, line, extra):
    monkeypatch.setitem(sys.modules, module, None)
    result = run(line)
    assert result.exit_code == 1 and f"ldpcfs[{extra}]" in result.stderr


def test_help_and_the_list_of_codecs_load_no_heavy_package():
    script = """
import sys, ldpcfs.codecs.catalog, ldpcfs.tools.analyze, ldpcfs.tools.choose
ldpcfs.tools.choose.codecs([], standalone_mode=False)
sys.exit(" ".join({"numpy", "numba", "scipy", "matplotlib"} & set(sys.modules)) or 0)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "") and "mojette" in result.stdout


def test_the_public_names_are_those_documented():
    page = (Path(__file__).parents[2] / "docs" / "analysis.md").read_text()
    section = page.partition("## Python API")[2].partition("\n## ")[0]
    documented = re.findall(r"^\| `(\w+)", section, re.MULTILINE)
    assert sorted(documented) == ldpcfs.codecs.__all__
    assert all(callable(getattr(ldpcfs.codecs, name)) for name in documented)
