import pytest

from harness.killing import kill_mounts, kill_repairs
from harness.model import compare_with_directory
from harness.pools import CODECS
from harness.sampling import either


@pytest.mark.parametrize("codec", either([CODECS[0], "mojette"], CODECS))
def test_behaves_as_a_plain_directory(site, codec):
    counts = compare_with_directory(site, codec, CODECS.index(codec), 4000, upsets=4)
    assert counts["done"] > 1500 and counts["lock refused"] > 5


def test_killed_mounts_lose_nothing_that_was_synced(site):
    assert "none lost" in kill_mounts(site, 4, seed=0)


def test_killed_repairs_resume(site):
    assert "nothing lost" in kill_repairs(site, 2, seed=0)
