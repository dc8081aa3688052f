"""Encrypted metadata is accepted only as one history wrote it."""

import contextlib
import copy

import pytest

from ldpcfs.database.database import Database
from ldpcfs.database.privacy import EnclosingEncoder
from ldpcfs.format.keys import MasterKey
from ldpcfs.format.tables import (
    ATTRIBUTES,
    ENVELOPES,
    EXTENTS,
    INODES,
    RETAINED_EXTENTS,
    SETTINGS,
    encode_batch,
)
from ldpcfs.support.errors import PoolError

KEY = MasterKey()


def put(encoder, name, value=b"value"):
    return encoder.encode([(ATTRIBUTES, False, [(1, name, value)])])


@contextlib.contextmanager
def loaded(batches, key=KEY):
    with contextlib.closing(Database(key, is_encrypted=True)) as database:
        for some in batches:
            database.replay(memoryview(some))
        database.end_replay()
        yield database


def names_in(batches, key=KEY):
    with loaded(batches, key) as database:
        return b"".join(database.namespace.attribute_names(1))


@pytest.fixture
def history():
    """A checkpoint of a and b, during which c was committed and after which d and e were. A copy
    of the pool was taken after c, and went on with x, y and a checkpoint of its own.
    """
    encoder = EnclosingEncoder.of_new_pool(KEY)
    found = {"0": put(encoder, b"0")}
    checkpoint, other = encoder.for_checkpoint(), encoder.for_checkpoint()
    found |= {"a": put(checkpoint, b"a"), "b": put(checkpoint, b"b", bytes(range(256)) * 250)}
    found |= {"c": put(encoder, b"c"), "z": put(other, b"z")}
    fork = EnclosingEncoder(copy.copy(encoder._chain))
    for each in encoder, fork:
        each.adopt(checkpoint)
    found |= {"d": put(encoder, b"d"), "e": put(encoder, b"e", bytes(600_000))}
    return found | {"x": put(fork, b"x"), "y": put(fork, b"y")}


@pytest.mark.parametrize("order", ["abcde", "abcd", "abcxy", "0", "0c"])
def test_a_state_that_was_committed_is_accepted(history, order):
    assert names_in(map(history.get, order)) == order.encode()


@pytest.mark.parametrize(
    "order",
    ["", "ab", "abc", "acde", "bcde", "bacde", "abde", "abce", "abced", "abcdy", "zcde", "0cde"],
)
def test_any_other_is_refused(history, order):
    with pytest.raises(PoolError, match="tampered"):
        names_in(map(history.get, order))


def test_no_bit_can_be_flipped(history):
    for at in range(len(history["0"])):
        forged = bytearray(history["0"])
        forged[at] ^= 1
        with contextlib.suppress(PoolError, ValueError):
            assert names_in([forged]) == b"0"  # A row's position only orders it.
            assert 22 <= at < 30


def test_another_pools_key_opens_nothing(history):
    with pytest.raises(PoolError, match="tampered"):
        names_in([history["0"]], MasterKey())


@pytest.mark.parametrize(
    "change",
    [
        (EXTENTS, False, [(2, 0, 1, 0, 0)]),
        (EXTENTS, True, [(2, 0, 1)]),
        (INODES, True, [(2,)]),
        (RETAINED_EXTENTS, True, [(2, 1, 0)]),
        (SETTINGS, False, [(b"snapshot_next", 1)]),
    ],
)
def test_a_private_row_outside_an_envelope_is_refused(history, change):
    with pytest.raises(PoolError, match="tampered"):
        names_in([history["0"], encode_batch(*change)])


def test_a_process_without_the_key_carries_envelopes_along(history):
    with loaded(map(history.get, "abcde"), key=None) as database:
        assert database.namespace.attribute_names(1) == []
        rows = database.rows_after(ENVELOPES, None, 100)
    assert len(rows) > 5
    assert names_in([encode_batch(ENVELOPES, False, [row]) for row in rows]) == b"abcde"
