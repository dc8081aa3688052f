"""What an encrypted pool hides, what it refuses, and what can be done without its key."""

import errno
import stat
import struct
import zlib

import pytest

from harness.pools import contents, job, new_pool, places, read, remove, reopen, tiny_code, write
from harness.transforms import LOCKED, PASSPHRASE, text
from ldpcfs.format.keys import MasterKey
from ldpcfs.format.packs import PACKED
from ldpcfs.format.records import Collector, Kind
from ldpcfs.fs.inodes import ROOT
from ldpcfs.support.errors import KeyNeeded, PoolError

pytestmark = pytest.mark.usefixtures("encrypted")
FILES = {b"/one": text(100_000, 1), b"/other": text(100_000, 2)}


@pytest.fixture
def filled(machine, encrypted):
    with new_pool(machine, tiny_code("raid6")) as pool:
        for path, data in FILES.items():
            write(pool, path, data)
    return machine


def stored(machine):
    devices = machine.devices.items()
    return {(at, name): bytes(file.data) for at, it in devices for name, file in it.root.walk()}


@pytest.mark.parametrize("passphrase", [PASSPHRASE, None])
def test_the_disks_hold_no_plain_text(machine, passphrase):
    """The pool without a passphrase shows that each would be found."""
    secrets = [b"content" * 9, b"a file's name", b"link target", b"user.label", b"its value"]
    secrets += [struct.pack("<q", 0x1234_5678_9ABC)]
    pool, seen = new_pool(machine, tiny_code("raid6"), passphrase=passphrase), b""
    write(pool, b"/" + secrets[1], secrets[0] * 2000)
    number = pool.tree.symlink(ROOT, b"link", secrets[2], 0, 0)
    pool.attributes.set(ROOT, secrets[3], secrets[4])
    pool.attributes.set_times(number, 0, 0x1234_5678_9ABC)
    for step in pool.store.sync, pool.store._core.checkpoint, pool.close:
        step()
        parts = Collector(Kind.CHECKPOINT, pool.members.seed)
        for content in stored(machine).values():
            seen += content
            parts.add(content)
        seen += b"".join(zlib.decompress(payload) for _, payload in parts.records())
    assert [it for it in secrets if it in seen] == ([] if passphrase else secrets)
    assert not passphrase or pool.store._core.database.key._material not in seen
    assert PASSPHRASE not in seen


def stored_blocks(pool, path):
    """The offset and the stored bytes of a file's first two blocks."""
    store, found = pool.store, []
    with store.transaction():
        pack = store._core.packs.get(store.data.extents_from(pool.tree.resolve(path), 0, 1)[0][2])
        position = store.data.extents_from(pool.tree.resolve(path), 0, 1)[0][3]
        first = pack.starts.index(position)
        for start, end in zip(pack.offsets[first:][:2], pack.offsets[first + 1 :], strict=False):
            block = memoryview(bytearray(end - start))
            store.data.read(PACKED, start, block, store.data.locate(PACKED, start, len(block)))
            found.append((start, bytes(block)))
    return found


@pytest.mark.parametrize("how", ["flipped", "swapped", "of another file", "replayed", "of a copy"])
def test_a_changed_block_with_good_checksums_gives_eio(filled, how):
    copy = filled.after_power_cut()
    with reopen(filled) as pool, reopen(copy) as twin:
        old = stored_blocks(pool, b"/one")[0][1]
        for each, seed in (pool, 3), (twin, 4):
            write(each, b"/one", data := text(100_000, seed))
            each.store.sync()
        (offset, block), (_, second) = stored_blocks(pool, b"/one")
        assert stored_blocks(twin, b"/one")[0][0] == offset
        forged = {
            "flipped": bytes([block[0] ^ 1]) + block[1:],
            "swapped": second,
            "of another file": stored_blocks(pool, b"/other")[0][1],
            "replayed": old,
            "of a copy": stored_blocks(twin, b"/one")[0][1],
        }[how]
    assert len(forged) == len(block)
    with reopen(filled, **LOCKED) as pool:  # It writes sound stripes, as anyone with the disks can.
        with pool.store.transaction():
            pool.store._core.write(PACKED, offset, memoryview(forged))
        assert job(pool, "scrub")["state"] == "healthy"
    with reopen(filled) as pool:
        for length in 1, 100_000:
            with pytest.raises(OSError, match="tampered") as failure:
                read(pool, b"/one", 0, length)
            assert failure.value.errno == errno.EIO
        data = text(100_000, 3)
        assert read(pool, b"/one", len(block)) == data[len(block) :]
        assert read(pool, b"/other") == FILES[b"/other"]


def test_a_block_that_is_taken_away_does_not_read_as_zeros(filled):
    with reopen(filled, **LOCKED) as pool, pool.store.transaction():
        pool.store._core.extents.punch(PACKED, 0, 100)
    with reopen(filled) as pool:
        with pytest.raises(OSError) as failure:
            read(pool, b"/one")
        assert failure.value.errno == errno.EIO


def test_two_copies_never_encrypt_alike(filled):
    blocks = []
    for machine in filled.after_power_cut(), filled.after_power_cut():
        with reopen(machine) as pool:
            write(pool, b"/new", bytes(100_000))
            blocks += [block[:32] for _, block in stored_blocks(pool, b"/new")]
    assert len(set(blocks)) == 4


def test_a_wrong_or_missing_key_changes_nothing(filled):
    before = stored(filled)
    with pytest.raises(PoolError, match="passphrase or key file is wrong"):
        reopen(filled, passphrase=b"another")
    with pytest.raises(KeyNeeded):
        reopen(filled, passphrase=None)
    assert stored(filled) == before


def test_a_plain_pool_is_not_taken_for_an_encrypted_one(machine):
    new_pool(machine, tiny_code("raid6"), passphrase=None).close()
    with pytest.raises(PoolError, match="not encrypted"):
        reopen(machine)


@pytest.mark.parametrize("cost", [(1 << 31, 1, 1), (8, 1 << 31, 1), (8, 1, 0), (8, 1, 2)])
def test_a_label_cannot_ask_for_unbounded_work(cost):
    wrapped = struct.pack("<3I", *cost) + MasterKey().wrap(PASSPHRASE)[12:]
    with pytest.raises(PoolError, match="malformed"):
        MasterKey.unwrap(wrapped, PASSPHRASE)


def test_upkeep_needs_no_key_even_after_a_crash(filled):
    pool = reopen(filled)
    pool.store._core.checkpoint()
    write(pool, b"/tail", b"only in the journal")
    remove(pool, b"/other")
    pool.tree.make(ROOT, b"folder", stat.S_IFDIR | 0o755, 0, 0)
    pool.store.sync()
    expected = contents(pool)
    pool.abandon()
    for location in places(2):
        del filled.devices[location]
    with reopen(filled, **LOCKED) as pool:
        assert job(pool, "status")["state"] == "degraded"
        assert job(pool, "repair")["state"] == "healthy"
        job(pool, "disk add", disk=places(6)[5])
        job(pool, "disk remove", disk=places(3)[2])
        job(pool, "conversion", codec="ldpc2d")
        pool.store._core.checkpoint()
        assert job(pool, "scrub")["state"] == "healthy"
        with pytest.raises(PoolError, match="lacks its key"):
            job(pool, "conversion", compression="zstd")
    for location in places(5)[2:]:
        del filled.devices[location]
    with reopen(filled, write=False) as pool:
        assert contents(pool) == expected


def test_loss_is_reported_without_the_key_and_named_with_it(filled):
    for location in places(3):
        del filled.devices[location]
    with reopen(filled, write=False, **LOCKED) as pool:
        for report in job(pool, "status"), job(pool, "scrub"):
            assert (report["state"], report["lost"]) == ("lost", [])
            assert "--key-file" in "".join(report["notes"])
    with reopen(filled, write=False) as pool:
        assert [it["path"] for it in job(pool, "status")["lost"]] == ["/one", "/other"]


def change(pool, old=PASSPHRASE, new=b"new"):
    return job(pool, "change of passphrase", old=old.hex(), new=new.hex())


def test_a_new_passphrase_rewrites_no_data_and_reaches_a_disk_that_was_away(filled):
    def chunks():
        return {key: data for key, data in stored(filled).items() if "chunks" in key[1]}

    before, away = chunks(), filled.devices.pop(places(1)[0])
    with reopen(filled, **LOCKED) as pool:
        with pytest.raises(PoolError, match="wrong"):
            change(pool, old=b"guess")
        assert change(pool)["unchanged_disks"] == places(1)
    filled.devices[places(1)[0]] = away
    with pytest.raises(PoolError, match="wrong"):
        reopen(filled)
    with reopen(filled, passphrase=b"new") as pool:
        assert contents(pool) == FILES and chunks() == before
    filled.devices = {places(1)[0]: away}
    reopen(filled, write=False, passphrase=b"new").close()


def test_a_power_cut_leaves_one_of_the_two_passphrases(filled):
    winners = []

    def opens(machine, passphrase):
        try:
            pool = reopen(machine, write=False, passphrase=passphrase)
        except PoolError as error:
            assert "wrong" in str(error)
            return False
        with pool:
            return contents(pool) == FILES

    def cut_power():
        machine = filled.after_power_cut()
        winners.append([it for it in (PASSPHRASE, b"new") if opens(machine, it)])

    with reopen(filled) as pool:
        filled.before_change = cut_power
        change(pool)
        filled.before_change = lambda: None
        cut_power()
    assert winners[0] == [PASSPHRASE] and winners[-1] == [b"new"]
    assert {len(it) for it in winners} == {1}
