"""Encoding and rebuilding one stripe in memory, on one core, beside ISA-L's Reed-Solomon."""

import ctypes
from itertools import combinations

import numpy as np
from benchmarks.common import Table, seconds

from ldpcfs.codecs.catalog import build_code
from ldpcfs.codecs.engine.planner import Planner
from ldpcfs.support.buffers import borrow

_CHUNK = 1 << 20
_REPEATS = 20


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
        self.stripe = _random(data + parity, _CHUNK)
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
        self.planner = Planner(build_code(name, data + parity, parity))
        self.stripe = _random(self.planner.code.cells, 4096)
        self.encode = lambda: self.planner.encode(self.stripe)

    def rebuild(self, lost):
        code = self.planner.code
        plan = self.planner.plan(code.erased_by(lost), np.isin(code.column_of, lost))
        return lambda: plan.run(self.stripe)


def _rate(jobs, payload):
    total = 0
    for job in jobs:
        job()
        total += sum(seconds(job) for _ in range(_REPEATS))
    return payload * _REPEATS * len(jobs) / total / 1e9


def measure(place, rounds):
    table = Table()
    for name, data, parity in ("raid6", 6, 2), ("ldpc2d", 6, 2), ("ldpc2d", 5, 3):
        ours, theirs = Ours(name, data, parity), ReedSolomon(data, parity)
        sides = [
            ("ldpcfs", ours, ours.planner.code.data_cells * 4096),
            ("ISA-L", theirs, data * _CHUNK),
        ]
        for column, side, payload in sides * 3 * rounds:
            row, pairs = f"`{name}` {data}+{parity}", list(combinations(range(data), 2))
            table.add(f"{row}, encode, GB/s", column, _rate([side.encode] * 10, payload))
            right = side.stripe.copy()
            rate = _rate([side.rebuild(lost) for lost in pairs], payload)
            assert (side.stripe.reshape(-1)[:payload] == right.reshape(-1)[:payload]).all()
            table.add(f"{row}, rebuild two data disks, GB/s", column, rate)
    table.add_ratio("Ratio", "ldpcfs", "ISA-L")
    table.show()
