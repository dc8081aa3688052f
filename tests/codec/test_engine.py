"""The planner and kernel against plain linear algebra."""

import json
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness.codewords import assert_decodes, codeword
from ldpcfs.codecs import ldpc2d, mojette, peg, raid6, scldpcl
from ldpcfs.codecs.catalog import build_code
from ldpcfs.codecs.code import Code
from ldpcfs.codecs.engine.planner import Planner

SMALL = [
    Planner(ldpc2d.build(6, 3, prime=11)),
    Planner(ldpc2d.build(8, 4, prime=29)),
    Planner(raid6.build(7, rows=8)),
    Planner(scldpcl.build(6, 3, sub_blocks=3, prime=7)),
    Planner(scldpcl.build(6, 4, grid=3, prime=7)),
    Planner(mojette.build(6, 2, rows=5)),
    Planner(mojette.build(5, 2, "3.5", rows=8)),
    Planner(peg.build(9, 3, prime=7)),
]


def determined_by_rank(code, erased):
    """A cell is determined when its unit vector lies in the span of the checks."""
    basis = {}

    def reduce(row):
        while row.bit_length() in basis:
            row ^= basis[row.bit_length()]
        return row

    for check in code.checks:
        if row := reduce(sum(1 << cell for cell in check if erased[cell])):
            basis[row.bit_length()] = row
    return np.array([not erased[cell] or not reduce(1 << cell) for cell in range(code.cells)])


@given(st.sampled_from(SMALL), st.floats(0, 1), st.floats(0, 1), st.integers(0, 2**32))
def test_recovers_exactly_what_the_equations_determine(planner, damage, share, seed):
    rng = np.random.default_rng(seed)
    code = planner.code
    erased = code.erased_by([]) | (rng.random(code.cells) < 0.2 + damage / 2)
    wanted = rng.random(code.cells) < share
    plan = planner.plan(erased, wanted)
    assert (plan.lost == wanted & ~determined_by_rank(code, erased)).all()
    assert not (plan.reads & erased).any()
    assert_decodes(plan, codeword(planner, seed), wanted & ~plan.lost)


def test_cells_known_to_be_zero_are_not_read():
    planner = SMALL[0]
    code = planner.code
    zero = (np.arange(code.cells) >= 3) & (np.arange(code.cells) < code.data_cells)
    cells = codeword(planner)
    cells[zero] = 0
    planner.encode(cells)
    wanted = np.arange(code.cells) < 3
    plan = planner.plan(code.erased_by([0, 1, 2, 3, 4]), wanted, zero)
    assert not plan.lost.any() and not (plan.reads & zero).any()
    assert_decodes(plan, cells, wanted)


@pytest.mark.parametrize("name, reads", [("ldpc2d", 7), ("raid6", 6), ("scldpcl", 7)])
def test_one_cell_of_one_lost_disk_costs_one_check(name, reads):
    planner = Planner(build_code(name, 8))
    wanted = np.arange(planner.code.cells) == 9
    plan = planner.plan(planner.code.erased_by([planner.code.column_of[9]]), wanted)
    assert plan.cost == reads + 1 and plan.reads.sum() == reads


def test_description_round_trips():
    code = SMALL[3].code
    assert Code.from_bytes(code.to_bytes()).to_bytes() == code.to_bytes()


@pytest.mark.parametrize(
    "change",
    [
        {"cells": 1 << 40},
        {"cells": "9"},
        {"data_cells": 0},
        {"checks": [[0, 1 << 20]]},
        {"checks": [[-1]]},
        {"checks": [[1, 1]]},
        {"checks": [[0.5]]},
        {"checks": 3},
        {"columns": [[0], [0], [1], [2]]},
        {"ladders": [[[0]]]},
        {"surprise": 1},
    ],
)
def test_a_description_that_would_overrun_the_kernel_is_refused(change):
    fields = json.loads(zlib.decompress(SMALL[0].code.to_bytes())) | change
    with pytest.raises(ValueError, match="malformed code description"):
        Code.from_bytes(zlib.compress(json.dumps(fields).encode()))
