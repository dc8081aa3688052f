"""Encoding and rebuilding one stripe in memory, on one core, beside ISA-L's Reed-Solomon."""

import ctypes
import random
import re
from itertools import combinations
from pathlib import Path

import numpy as np
from benchmarks.common import Table, seconds
from llvmlite import binding

from ldpcfs.codecs.catalog import build_code
from ldpcfs.codecs.code import CELL_BYTES
from ldpcfs.codecs.engine.plan import Plan
from ldpcfs.codecs.engine.planner import Planner
from ldpcfs.codecs.engine.schedules import in_turn
from ldpcfs.support.buffers import borrow

SHAPES = ("raid6", 6, 2), ("ldpc2d", 6, 2), ("ldpc2d", 5, 3), ("ldpc2d", 12, 8)
_CHUNK = 1 << 20
_REPEATS = 20
_MOST_PATTERNS = 15


def _address(array):
    return ctypes.c_void_p(array.ctypes.data)


def _random(rows, size):
    array = borrow(rows * size).reshape(rows, size)
    array[:] = np.random.default_rng(0).integers(0, 256, array.shape, np.uint8)
    return array


class ReedSolomon:
    def __init__(self, data, parity):
        self.library, self.data = ctypes.CDLL("libisal.so.2"), data
        self.matrix = np.zeros((data + parity, data), np.uint8)
        self.library.ec_init_tables.restype = self.library.ec_encode_data.restype = None
        self.library.gf_gen_cauchy1_matrix(_address(self.matrix), data + parity, data)
        self.stripe, self.payload = _random(data + parity, _CHUNK), data * _CHUNK
        self.columns = [[row] for row in range(data + parity)]
        self.encode = self._job(self.matrix[data:], range(data), range(data, data + parity))

    def rebuild(self, lost):
        kept = [row for row in range(len(self.stripe)) if row not in lost][: self.data]
        square, inverse = self.matrix[kept], np.zeros((self.data, self.data), np.uint8)
        assert self.library.gf_invert_matrix(_address(square), _address(inverse), self.data) == 0
        return self._job(inverse[list(lost)], kept, lost)

    def _job(self, rows, sources, targets):
        tables = np.zeros(32 * rows.size, np.uint8)
        self.library.ec_init_tables(self.data, len(rows), _address(rows), _address(tables))
        inputs, outputs = (
            (ctypes.c_void_p * len(chunks))(*(self.stripe[it].ctypes.data for it in chunks))
            for chunks in (sources, targets)
        )
        sizes = _CHUNK, self.data, len(rows)
        return lambda: self.library.ec_encode_data(*sizes, _address(tables), inputs, outputs)


class Ours:
    def __init__(self, name, data, parity):
        code = build_code(name, data + parity, parity)
        self.planner, self.columns = Planner(code), code.columns
        self.stripe, self.payload = _random(code.cells, CELL_BYTES), code.data_cells * CELL_BYTES
        self.encode = lambda: self.planner.encode(self.stripe)

    def rebuild(self, lost):
        code = self.planner.code
        plan = self.planner.plan(code.erased_by(lost), np.isin(code.column_of, lost))
        return lambda: plan.run(self.stripe)


class OnePass:
    """No code, but the limit for any: it reads the data once, and writes as much as a code does."""

    def __init__(self, data, parity):
        self.data, self.payload = data, data * _CHUNK
        self.stripe = _random((data + parity) * _CHUNK // CELL_BYTES, CELL_BYTES)
        self.cells = np.arange(len(self.stripe)).reshape(data + parity, -1)
        self.encode = self.rebuild(range(data, data + parity))

    def rebuild(self, lost):
        kept, count = np.delete(self.cells, lost, axis=0)[: self.data], len(lost)
        tables = (np.vstack((self.cells[it], kept[n::count])).T for n, it in enumerate(lost))
        everything = np.ones(len(self.stripe), bool)
        plan = Plan.of(in_turn(*tables), everything, everything, ~everything)
        return lambda: plan.run(self.stripe)


def processor():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    features = binding.get_host_cpu_features()
    vectors = (
        "AVX-512" if features.get("avx512f") else "AVX2" if features.get("avx2") else "no AVX2"
    )
    return f"{model[1] if model else 'unnamed'} ({binding.get_host_cpu_name()}, {vectors})"


def patterns(data, count):
    every = list(combinations(range(data), count))
    return random.Random(0).sample(every, min(len(every), _MOST_PATTERNS))


def check_rebuilds(side, lost):
    side.encode()
    right, rows = side.stripe.copy(), [row for column in lost for row in side.columns[column]]
    side.stripe[rows] = 0
    side.rebuild(lost)()
    assert (side.stripe[rows] == right[rows]).all()


def _rate(jobs, payload):
    total = 0
    for job in jobs:
        job()
        total += sum(seconds(job) for _ in range(_REPEATS))
    return payload * _REPEATS * len(jobs) / total / 1e9


def measure(place, rounds):
    table = Table()
    for name, data, parity in SHAPES:
        ours, theirs = Ours(name, data, parity), ReedSolomon(data, parity)
        sides = {"ldpcfs": ours, "ISA-L": theirs, "One pass": OnePass(data, parity)}
        tasks = {"encode": {column: [side.encode] * 10 for column, side in sides.items()}}
        for count in sorted({2, parity}):
            chosen = patterns(data, count)
            for side in ours, theirs:
                check_rebuilds(side, chosen[0])
            tasks[f"rebuild {count} data disks"] = {
                column: [side.rebuild(lost) for lost in chosen] for column, side in sides.items()
            }
        for task, jobs in [*tasks.items()] * 3 * rounds:
            for column, side in sides.items():
                rate = _rate(jobs[column], side.payload)
                table.add(f"`{name}` {data}+{parity}, {task}, GB/s", column, rate)
    table.add_ratio("Ratio to ISA-L", "ldpcfs", "ISA-L")
    print(f"One core of {processor()}\n")
    table.show()
