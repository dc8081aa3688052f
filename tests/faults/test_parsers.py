"""Disks and sockets are untrusted input."""

import json
import random
import tracemalloc
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness import parsers
from harness.pools import contents, job, new_pool, places, reopen, tiny_code, write
from ldpcfs.control.protocol import parse_request
from ldpcfs.format import records, tables
from ldpcfs.format.frames import Anchor
from ldpcfs.journal.history import contains
from ldpcfs.support.errors import PoolError

SAMPLES = parsers.samples()
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(codec=None)),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3)
    ),
    max_leaves=5,
)


def assert_parses_in_little_memory(data):
    tracemalloc.start()
    try:
        parsers.feed(data)
        assert tracemalloc.get_traced_memory()[1] < 4 << 20
    finally:
        tracemalloc.stop()


@settings(max_examples=400)
@given(st.sampled_from(SAMPLES), st.data())
def test_mangled_input_is_refused_cleanly(sample, data):
    start = data.draw(st.integers(1, len(sample)))
    end = data.draw(st.integers(start, start + 8) | st.just(len(sample)))
    insert = data.draw(st.binary(max_size=8) | st.just(b"\xff" * (min(end - start, 8))))
    assert_parses_in_little_memory(sample[:start] + insert + sample[end:])


@settings(max_examples=300)
@given(st.sampled_from([it for it in SAMPLES if it[1:2] == b"{"]), JSON, st.data())
def test_json_of_the_wrong_shape_is_refused_cleanly(sample, value, data):
    fields = json.loads(sample[1:])
    fields[data.draw(st.sampled_from(sorted(fields)))] = value
    assert_parses_in_little_memory(sample[:1] + json.dumps(fields).encode())


@pytest.mark.parametrize(
    "line", [b"", b"[]", b'{"job": "format"}', b'{"job": "repair"}', b"[" * 10**5]
)
def test_a_bad_request_gets_one_message(line):
    with pytest.raises(PoolError, match="does not understand"):
        parse_request(line)


def test_a_checkpoint_that_expands_without_end_is_refused():
    with pytest.raises(ValueError, match="too large"):
        tables.expand_part(zlib.compress(bytes(tables.MAX_PART_BYTES + 1), 1))


@given(st.integers(0, 40 * 4056), st.randoms(use_true_random=False))
def test_a_record_is_merged_from_copies_that_are_each_damaged(length, rng):
    payload = random.Random(length).randbytes(length)
    sealed = records.seal(records.Kind.FRAME, 5, 9, payload)
    assert len(sealed) == 4096 * records.count_blocks(length)
    copies = [bytearray(sealed), bytearray(sealed)]
    in_both = rng.randrange(len(sealed) // 4096)
    for block in range(len(sealed) // 4096):
        for copy in copies if block == in_both else [rng.choice(copies)]:
            copy[block * 4096 + rng.randrange(4096)] ^= 1
    ours, foreign = (records.Collector(records.Kind.FRAME, seed) for seed in (5, 6))
    for copy in copies:
        ours.add(copy)
        foreign.add(copy)
    assert (ours.find(9), foreign.find(9)) == (payload, None)


@given(st.sampled_from(tables.TABLES), st.booleans(), st.data())
def test_batches_round_trip(table, deletes, data):
    kinds = (
        table.types
        if not deletes
        else ["INTEGER"] * 3
        if table.ranged
        else table.types[: len(table.keys)]
    )
    fields = (st.binary() if kind == "BLOB" else st.integers(-(2**63), 2**63 - 1) for kind in kinds)
    rows = data.draw(st.lists(st.tuples(*fields), min_size=1, max_size=5))
    decoded = tables.decode_batches(memoryview(tables.encode_batch(table, deletes, rows) * 2))
    assert [(a, b, list(c)) for a, b, c in decoded] == [(table, deletes, rows)] * 2


@pytest.mark.parametrize(
    "anchor, included",
    [
        ((0, 0), True),  # a new pool
        ((70, 3), True),  # stale
        ((70, 4), True),  # stale, and its next frame was never acknowledged
        ((70, 5), False),  # the first session went on elsewhere
        ((80, 9), True),  # current
        ((80, 10), False),  # ahead of what we hold
        ((90, 5), False),  # another session followed the first
    ],
)
def test_which_anchors_belong_to_a_history(anchor, included):
    assert contains([(1, 70), (5, 80)], 9, Anchor(*anchor)) == included


@pytest.mark.parametrize("everywhere", [False, True])
@pytest.mark.parametrize("harm", ["garbage", "zeros", "half", "empty", "longer"])
@pytest.mark.parametrize(
    "kind", ["label.0", "label", "owner", "meta/journal", "meta/checkpoint", "chunks"]
)
def test_garbage_in_any_file_gives_recovery_or_one_message(machine, kind, harm, everywhere):
    rng = random.Random(0)
    files = {b"/a": rng.randbytes(100_000), b"/b": rng.randbytes(5000)}
    pool = new_pool(machine, tiny_code("ldpc2d"))
    for path, data in files.items():
        pool.store._core.checkpoint()
        write(pool, path, data)
    pool.store._core.checkpoint()
    pool.abandon()
    for at in places(5 if everywhere else 2):
        for name in machine.names(at, kind):
            file = machine.file(at, name)
            file.data = {
                "garbage": rng.randbytes(len(file.data)),
                "zeros": bytes(len(file.data)),
                "half": file.data[: len(file.data) // 2 - 1],
                "empty": b"",
                "longer": file.data + rng.randbytes(5000),
            }[harm]
    try:
        with reopen(machine) as pool:
            report = job(pool, "repair")
            if report["state"] == "lost":
                assert everywhere and kind == "chunks" and report["lost"]
            else:
                assert contents(pool) == files and job(pool, "scrub")["state"] == "healthy"
    except PoolError as error:
        assert everywhere and kind.startswith(("label", "meta")) and "\n" not in str(error)
