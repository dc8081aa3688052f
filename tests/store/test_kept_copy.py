"""The working copy that is kept between mounts is used only when it is certainly right."""

import pytest

from harness.pools import contents, job, new_pool, remove, reopen, tiny_code, write
from ldpcfs.database import kept_copy
from ldpcfs.journal import recovery

FILES = {b"/a": b"a" * 200_000, b"/b": b"b" * 9}


@pytest.fixture
def cache(machine, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(kept_copy, "SMALLEST_BYTES", 0)
    with new_pool(machine, tiny_code("raid6")) as pool:
        for path, data in FILES.items():
            write(pool, path, data)
        pool.store._core.checkpoint()
    return tmp_path / "ldpcfs/pools"


@pytest.fixture
def rebuilds(monkeypatch):
    """The checkpoint parts that have been read in order to build a working copy."""
    parts, read_part = [], recovery.read_part
    monkeypatch.setattr(recovery, "read_part", lambda *it: parts.append(it[1]) or read_part(*it))
    return parts


def test_it_serves_readers_and_owners_session_after_session(machine, cache, rebuilds):
    with reopen(machine, write=False) as reader, reopen(machine, write=False) as other:
        assert contents(reader) == contents(other) == FILES
    with reopen(machine) as pool:
        assert list(cache.iterdir()) == []
        remove(pool, b"/a")
    with reopen(machine) as pool:
        assert contents(pool) == {b"/b": FILES[b"/b"]}
        report = job(pool, "scrub")
        assert (report["state"], report["used_bytes"]) == ("healthy", 9)
    assert rebuilds == [] and len(list(cache.iterdir())) == 1


def test_one_that_is_damaged_is_not_used(machine, cache, rebuilds):
    (path,) = cache.iterdir()
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    with reopen(machine) as pool:
        assert contents(pool) == FILES and rebuilds


def test_one_that_the_disks_have_left_behind_is_not_used(machine, cache, rebuilds, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("XDG_CACHE_HOME", str(cache / "../.." / "other"))
        with reopen(machine) as pool:
            remove(pool, b"/b")
    with reopen(machine) as pool:
        assert contents(pool) == {b"/a": FILES[b"/a"]}


def test_one_that_others_could_have_written_is_not_used(machine, cache, rebuilds):
    cache.chmod(0o777)
    with reopen(machine) as pool:
        assert contents(pool) == FILES and rebuilds


def test_none_is_left_by_a_crash(machine, cache):
    pool = reopen(machine)
    write(pool, b"/unsynced", b"x")
    pool.abandon()
    assert list(cache.iterdir()) == []
    with reopen(machine) as pool:
        assert contents(pool) == FILES


def test_none_is_kept_of_an_encrypted_pool(cache, machine):
    before, machine.devices = set(cache.iterdir()), {}
    with new_pool(machine, tiny_code("raid6"), passphrase=b"secret"):
        pass
    assert set(cache.iterdir()) == before
