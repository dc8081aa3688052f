import pytest
from hypothesis import settings

from harness.mounts import Site
from harness.simulated import Machine

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


@pytest.fixture
def machine():
    return Machine()
