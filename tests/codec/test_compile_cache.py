"""Whatever happens to the cache of compiled code, the right code runs."""

import random
import runpy
import shutil
import subprocess
import sys

import numba
import pytest

from harness.mounts import as_root
from ldpcfs.codecs.engine import compiling

SOURCE = """
from ldpcfs.codecs.engine.compiling import compiled

@compiled
def scaled(value):
    return value * {}
"""


@pytest.fixture
def cache(site, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(site.root / "cache"))
    (site.root / "cache").mkdir()
    return site.root / "cache"


def is_loaded_from(cache, factor=3):
    """Also checks the result."""
    module = cache.parent / "module.py"
    if not module.exists() or module.read_text() != SOURCE.format(factor):
        module.write_text(SOURCE.format(factor))
    scaled = runpy.run_path(str(module), run_name="runpy")["scaled"]
    assert scaled(5) == 5 * factor
    return bool(scaled.stats.cache_hits)


def flip_a_bit(content):
    flipped = bytearray(content)
    flipped[len(content) // 4] ^= 1
    return flipped


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda it: b"", lambda it: it[:-40], lambda it: random.Random(0).randbytes(999), flip_a_bit],
)
def test_a_damaged_file_is_replaced(cache, suffix, damage):
    assert not is_loaded_from(cache)
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [is_loaded_from(cache), is_loaded_from(cache)] == [False, True]


def test_a_new_index_never_leads_to_old_code(cache):
    is_loaded_from(cache)
    (file,) = cache.rglob("*.nbc")
    old = file.read_bytes()
    is_loaded_from(cache, factor=40)
    file.write_bytes(old)
    assert not is_loaded_from(cache, factor=40)


def test_a_full_or_read_only_cache_is_done_without(cache):
    as_root("mount", "-t", "tmpfs", "-o", "size=4k,mode=777", "tmpfs", cache)
    assert [is_loaded_from(cache), is_loaded_from(cache)] == [False, False]
    assert shutil.disk_usage(cache).free == 0
    as_root("mount", "-o", "remount,ro", cache)
    assert not is_loaded_from(cache)


def test_a_change_to_the_inlined_blocks_is_compiled_in(cache, monkeypatch):
    is_loaded_from(cache)
    monkeypatch.setattr(compiling, "_blocks_digest", lambda: b"of a later release")
    assert not is_loaded_from(cache)


NOTHING_LEFT_TO_COMPILE = """
from numba.core.dispatcher import Dispatcher
from ldpcfs.codecs.catalog import build_code
from ldpcfs.codecs.engine.repair_planner import fewest_reads
from ldpcfs.stripes import layout, precompile

precompile.compile_for_any_pool()
Dispatcher.compile = None
for shape in ("ldpc2d", 8, 3), ("ldpc2d", 20, 8), ("ldpc2d", 16, 2), ("scldpcl", 8, 3):
    it = layout.Layout(1, build_code(*shape))
    precompile.compile_all(it)
    for count in range(1, it.code.tolerates + 1):
        erased = it.code.erased_by(range(count))
        for length in it.capacity, it.capacity // 2:
            it.planner.plan(erased, erased, it.padding(length)).run(it.new_cells())
            fewest_reads(it.planner, erased, erased, it.padding(length)).run(it.new_cells())
print("done")
"""


def test_what_the_installer_compiles_serves_every_loss():
    command = [sys.executable, "-c", NOTHING_LEFT_TO_COMPILE]
    assert subprocess.check_output(command, text=True, timeout=300) == "done\n"
