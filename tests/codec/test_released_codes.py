"""A shape keeps its code for ever, so that converting to the code in use moves nothing."""

import hashlib
import zlib

import pytest

from ldpcfs.codecs import build_code
from ldpcfs.codecs.codes.constructions.circulants import choose_slopes


def digest(parts):
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def description(*shape):
    return zlib.decompress(build_code(*shape).to_bytes())


@pytest.mark.parametrize(
    "parity, expected",
    [
        (1, "52c3c8e50b088491"),
        (2, "505230cfd18e7063"),
        (3, "b3d6547af33af4db"),
        (4, "699f6078b30f55a5"),
    ],
)
def test_ldpc2d_on_up_to_32_disks(parity, expected):
    widths = range(max(parity + 1, 3), 33)
    assert digest(description("ldpc2d", disks, parity) for disks in widths) == expected


def test_the_slopes_of_scldpcl():
    shapes = [(min(p, 32), layers, p) for p in (5, 7, 11, 23, 37, 67, 131) for layers in (3, 4, 5)]
    assert digest(bytes(choose_slopes(*shape)) for shape in shapes) == "18e25685f4dc21a0"


@pytest.mark.parametrize(
    "shape, expected",
    [
        (("peg", 15, 5), "63ec2de5ad08feca"),
        (("mojette", 12, 7), "5c75751a74990b19"),
        (("raid6", 8, 2), "22179c4c60811eba"),
    ],
)
def test_the_other_codecs(shape, expected):
    assert digest([description(*shape)]) == expected
