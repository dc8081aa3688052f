"""The repair planner reads less, and still computes the right bytes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness.codewords import assert_decodes, codeword
from ldpcfs.codecs import build_code, ldpc2d, mojette, peg, raid6, scldpcl
from ldpcfs.codecs.engine.planner import Planner
from ldpcfs.codecs.engine.repair_planner import fewest_reads

TINY = [
    Planner(ldpc2d.build(6, 3, prime=11)),
    Planner(raid6.build(8, rows=12)),
    Planner(scldpcl.build(6, 3, sub_blocks=3, prime=7)),
    Planner(mojette.build(6, 2, rows=6)),
    Planner(peg.build(9, 3, prime=7)),
]


def reads_per_cell(planner, cells, lost):
    code = planner.code
    wanted = np.isin(code.column_of, lost)
    plan = fewest_reads(planner, code.erased_by(lost), wanted, np.zeros(code.cells, bool))
    assert_decodes(plan, cells, wanted)
    return plan.reads.sum() / wanted.sum()


@pytest.mark.parametrize(
    "name, disks, lost, most",
    [
        ("peg", 15, [[disk] for disk in range(15)], 5),
        ("raid6", 8, [[disk] for disk in range(6)], 0.8 * 6),
        ("ldpc2d", 8, [[disk] for disk in range(8)], 4),
        ("ldpc2d", 8, [[0, 1], [2, 7]], 2.5),
    ],
)
def test_reads_for_each_cell_of_lost_disks(name, disks, lost, most):
    planner = Planner(build_code(name, disks))
    cells = codeword(planner)
    assert max(reads_per_cell(planner, cells, columns) for columns in lost) <= most


@given(
    st.sampled_from(TINY),
    st.integers(0, 3),
    st.sampled_from([0, 0.05, 0.3]),
    st.floats(0, 1.5),
    st.integers(0, 2**32),
)
def test_any_pattern_decodes_from_no_more_reads_than_the_plain_plan(
    planner, dead, damage, filled, seed
):
    code, random = planner.code, np.random.default_rng(seed)
    numbers = np.arange(code.cells)
    zero = (numbers >= filled * code.data_cells) & (numbers < code.data_cells)
    cells = codeword(planner, seed)
    cells[zero] = 0
    planner.encode(cells)
    erased = code.erased_by(random.permutation(code.width)[:dead])
    erased |= random.random(code.cells) < damage
    wanted = (random.random(code.cells) < np.where(erased, 0.9, 0.05)) & ~zero
    plan, plain = fewest_reads(planner, erased, wanted, zero), planner.plan(erased, wanted, zero)
    assert (plan.lost == plain.lost).all() and plan.reads.sum() <= plain.reads.sum()
    assert not (plan.reads & (erased | zero)).any()
    assert_decodes(plan, cells, wanted & ~plan.lost)
    assert fewest_reads(planner, erased.copy(), wanted, zero) is plan
