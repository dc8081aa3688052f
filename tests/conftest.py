import os

import pytest
from hypothesis import settings

from harness.mounts import Site
from harness.servers import without_services
from harness.simulated import Machine

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def no_real_services():
    environment = {k: v for k, v in without_services().items() if k.startswith("AWS_")}
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "SSH_AUTH_"))]:
            patch.delenv(name)
        for name, value in environment.items():
            patch.setenv(name, value)
        yield


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


@pytest.fixture
def machine():
    return Machine()
