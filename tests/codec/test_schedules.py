"""The plans for whole Blaum-Roth columns, and the two kernels that run them."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness.codewords import assert_decodes, codeword
from ldpcfs.codecs import ldpc2d, mojette
from ldpcfs.codecs.engine import kernel, tile_kernel
from ldpcfs.codecs.engine.blaum_roth import BlaumRoth
from ldpcfs.codecs.engine.lost_columns import LostColumns
from ldpcfs.codecs.engine.plan import Plan
from ldpcfs.codecs.engine.planner import Planner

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
        (20, 3, 31),
    ]
]


def plans_for(planner, erased, zero, wanted):
    """Every way that there is for this pattern, by name."""
    structure, everything = BlaumRoth.of(planner.code), np.ones_like(erased)
    schedules, plans = {"general": planner.solve(erased, zero).steps}, {}
    if len(structure.lost_columns(erased)) >= 2:
        columns = LostColumns(structure, (planner.check_starts, planner.check_cells), erased, zero)
        schedules |= {"sweep": columns.in_one_sweep(), "elimination": columns.by_elimination()}
        plans["tiles"] = columns.in_tiles(wanted)
    for name, steps in schedules.items():
        if steps:
            # The compiled pruning has room for no more slots than these, and does not check.
            assert steps[0].max(initial=0) < len(erased) + len(steps[0])
            plans[name] = Plan.of(steps, wanted, everything, zero)
    return plans


def assert_all_decode(planner, lost, is_whole, is_padded, seed):
    rng, code = np.random.default_rng(seed), planner.code
    numbers = np.arange(code.cells)
    zero = (numbers >= rng.integers(1, code.data_cells)) & (numbers < code.data_cells) & is_padded
    cells = codeword(planner, seed)
    cells[zero] = 0
    planner.encode(cells)
    erased = code.erased_by(lost) & (is_whole | (rng.random(code.cells) < 0.8)) & ~zero
    wanted = (rng.random(code.cells) < 2 * rng.random()) & ~zero
    plans = plans_for(planner, erased, zero, wanted)
    for plan in plans.values():
        assert not (plan.reads & (erased | zero)).any() and not (plan.writes & ~erased).any()
        assert_decodes(plan, cells, wanted)
    return set(plans)


@given(st.sampled_from(SMALL), st.booleans(), st.booleans(), st.integers(0, 2**32))
def test_every_way_gives_the_same_cells(planner, is_whole, is_padded, seed):
    rng, code = np.random.default_rng(seed), planner.code
    lost = rng.permutation(code.width)[: rng.integers(2, code.tolerates + 1)]
    assert_all_decode(planner, lost, is_whole, is_padded, seed)


@pytest.mark.parametrize("planner", SMALL[:3])
def test_every_loss_of_a_small_code_in_every_way(planner):
    code, ways = planner.code, set()
    for count in range(2, code.tolerates + 1):
        for seed, lost in enumerate(combinations(range(code.width), count)):
            for is_whole, is_padded in (True, False), (False, False), (True, True):
                ways |= assert_all_decode(planner, lost, is_whole, is_padded, seed)
    assert ways == {"general", "sweep", "elimination", "tiles"}


@pytest.mark.parametrize("size", [256, 768, 4096])
@pytest.mark.parametrize("misalignment", [0, 1, 40])
@pytest.mark.parametrize("planner, run", [(SMALL[4], tile_kernel.run), (SMALL[6], kernel.run)])
def test_a_kernel_covers_cells_of_any_size_and_nothing_else(planner, run, size, misalignment):
    code, margin = planner.code, 4096 + misalignment
    memory = np.random.default_rng(0).integers(0, 256, code.cells * size + 2 * margin, np.uint8)
    before, cells = memory.copy(), memory[margin:-margin].reshape(code.cells, size)
    assert planner.encoding().compute.func is run
    planner.encode(cells)
    assert not any(np.bitwise_xor.reduce(cells[check]).any() for check in code.checks)
    changed = np.flatnonzero(memory != before)
    assert changed.min() >= margin + code.data_cells * size and changed.max() < len(memory) - margin


@pytest.mark.parametrize("count", range(3 * kernel.MOST_SOURCES))
def test_a_step_may_have_any_number_of_sources_and_its_target_among_them(count):
    cells = np.random.default_rng(count).integers(0, 256, (count + 1, 256), np.uint8)
    target, right = max(count - 1, 0), np.bitwise_xor.reduce(cells[:count])
    steps = (np.array(it, np.int32) for it in ([target], [0, count], range(count)))
    kernel.run(*steps, len(cells), cells)
    assert (cells[target] == right).all()


def test_the_structure_is_taken_from_the_checks_and_not_from_the_parameters():
    code = SMALL[2].code
    slopes = code.parameters["slopes"]
    assert BlaumRoth.of(code) and not BlaumRoth.of(mojette.build(6, 2, rows=5))
    for wrong in slopes[::-1], slopes[1:], [0] * 8, [[0]] * 8, [1 << 70] * 8, "text", None:
        planner = Planner(replace(code, parameters={"slopes": wrong}))
        assert not BlaumRoth.of(planner.code)
        codeword(planner)


@pytest.mark.parametrize(
    "data, parity, encoding, rebuilding", [(6, 2, 2.7, 2.7), (5, 3, 6.6, 8.5), (12, 8, 23.5, 23.5)]
)
def test_loads_and_stores_for_each_data_cell(data, parity, encoding, rebuilding):
    planner = Planner(ldpc2d.build(data + parity, parity))
    code = planner.code
    assert planner.encoding().cost <= encoding * code.data_cells
    for lost in list(combinations(range(data), parity))[:10]:
        erased = code.erased_by(lost)
        assert planner.plan(erased, erased).cost <= rebuilding * code.data_cells
