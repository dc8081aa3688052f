"""docs/format.md says enough about packs and envelopes."""

import random
import shutil

import pytest

import ldpcfs
from harness.mounts import run_create
from harness.second_reader import Reader, read_pool
from harness.transforms import PASSPHRASE, text


@pytest.mark.parametrize("is_encrypted", [False, True])
def test_reads_what_a_crash_left(tmp_path, is_encrypted):
    (key := tmp_path / "key").write_bytes(PASSPHRASE)
    options = ["--encrypt", "--key-file", key] if is_encrypted else []
    run_create(tmp_path / "pool", "--disks", 3, "--compression", "zstd", *options)
    passphrase = PASSPHRASE if is_encrypted else None
    files = {b"/text": text(300_000), b"/noise": random.randbytes(200_000), b"/small": b"small"}
    with ldpcfs.open_pool(tmp_path / "pool", write=True, passphrase=passphrase) as pool:
        for path, data in files.items():
            with pool.open(path, "wb") as file:
                file.write(data)
            pool.sync()
            if path == b"/text":
                pool._pool.store._core.checkpoint()
        copy = shutil.copytree(tmp_path / "pool", tmp_path / "copy")
    kinds = {kind for kind, _, _ in Reader(copy, passphrase).tables["envelopes"]}
    assert kinds == ({0, 1} if is_encrypted else set())
    for directory in copy, tmp_path / "pool":
        assert {path: it.content for path, it in read_pool(directory, passphrase).items()} == files
