"""Random codewords, and a check that a plan restores them."""

import numpy as np


def codeword(planner, seed=0):
    """Random data, encoded. Every check is verified here, without the planner."""
    code = planner.code
    cells = np.random.default_rng(seed).integers(0, 256, (code.cells, 256), np.uint8)
    planner.encode(cells)
    for check in code.checks:
        assert not np.bitwise_xor.reduce(cells[list(check)]).any()
    return cells


def assert_decodes(plan, cells, wanted):
    """The plan gives the wanted cells from those it says it reads, whatever the others hold."""
    damaged = cells.copy()
    damaged[~plan.reads] = np.random.default_rng(1).integers(0, 256, cells.shape[1], np.uint8)
    before = damaged.copy()
    plan.run(damaged)
    assert (damaged[wanted] == cells[wanted]).all()
    assert (damaged[~plan.writes] == before[~plan.writes]).all()
