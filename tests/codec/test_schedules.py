"""The schedules for whole Blaum-Roth columns, and running them in tiles."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness.codewords import assert_decodes, codeword
from ldpcfs.codecs import ldpc2d, mojette
from ldpcfs.codecs.engine import planner as planning
from ldpcfs.codecs.engine.blaum_roth import BlaumRoth
from ldpcfs.codecs.engine.planner import Planner
from ldpcfs.codecs.engine.schedules import staged

# 2 is a primitive root of 11 and 13, but not of 7, 17 or 31.
SMALL = [
    Planner(ldpc2d.build(disks, parity, prime))
    for disks, parity, prime in [
        (3, 2, 3),
        (7, 3, 7),
        (8, 5, 13),
        (11, 8, 11),
        (12, 8, 17),
        (9, 6, 31),
    ]
]


@given(st.sampled_from(SMALL), st.booleans(), st.booleans(), st.integers(0, 2**32))
def test_every_schedule_gives_the_same_cells(planner, is_whole, is_padded, seed):
    rng, code = np.random.default_rng(seed), planner.code
    numbers = np.arange(code.cells)
    zero = (numbers >= rng.integers(1, code.data_cells)) & (numbers < code.data_cells) & is_padded
    cells = codeword(planner, seed)
    cells[zero] = 0
    planner.encode(cells)
    lost = rng.permutation(code.width)[: rng.integers(2, code.tolerates + 1)]
    erased = code.erased_by(lost) & (is_whole | (rng.random(code.cells) < 0.8)) & ~zero
    wanted = (rng.random(code.cells) < rng.random()) & ~zero
    solution = planner.solve(erased, zero)
    for steps in solution.steps, *planner._by_structure(erased, zero, np.inf):
        for is_staged in False, True:
            plan = solution._pruned(
                staged(steps, code.cells) if is_staged else steps, wanted, is_staged
            )
            assert not (plan.reads & (erased | zero)).any()
            assert erased[plan.targets[plan.targets < code.cells]].all()
            assert_decodes(plan, cells, wanted)


@pytest.mark.parametrize("size", [256, 768, 4096])
@pytest.mark.parametrize("budget", [0, 1 << 16, 1 << 30])
def test_tiles_of_any_width_cover_the_cells(monkeypatch, size, budget):
    monkeypatch.setattr(planning, "TILED_BYTES", budget)
    monkeypatch.setattr(planning, "TILED_FROM", 0)
    planner = Planner(SMALL[4].code)
    cells = np.random.default_rng(0).integers(0, 256, (planner.code.cells, size), np.uint8)
    data = cells[: planner.code.data_cells].copy()
    assert planner.encoding().is_staged
    planner.encode(cells)
    assert (cells[: len(data)] == data).all()
    assert not any(np.bitwise_xor.reduce(cells[check]).any() for check in planner.code.checks)


def test_the_structure_is_taken_from_the_checks_and_not_from_the_parameters():
    code = SMALL[2].code
    slopes = code.parameters["slopes"]
    assert BlaumRoth.of(code) and not BlaumRoth.of(mojette.build(6, 2, rows=5))
    for wrong in slopes[::-1], slopes[1:], [0] * 8, [[0]] * 8, [1 << 70] * 8, "text", None:
        planner = Planner(replace(code, parameters={"slopes": wrong}))
        assert not BlaumRoth.of(planner.code)
        codeword(planner)


@pytest.mark.parametrize(
    "data, parity, encoding, rebuilding", [(6, 2, 2.7, 2.7), (5, 3, 6.6, 11.6), (12, 8, 23.5, 30.5)]
)
def test_loads_and_stores_for_each_data_cell(monkeypatch, data, parity, encoding, rebuilding):
    monkeypatch.setattr(planning, "TILED_FROM", 5)
    planner = Planner(ldpc2d.build(data + parity, parity))
    code = planner.code
    assert planner.encoding().cost <= encoding * code.data_cells
    for lost in list(combinations(range(data), parity))[:10]:
        erased = code.erased_by(lost)
        assert planner.plan(erased, erased).cost <= rebuilding * code.data_cells
