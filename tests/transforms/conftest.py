import pytest

from harness.transforms import KINDS, transformed


@pytest.fixture(params=KINDS)
def kind(request):
    with transformed(request.param):
        yield request.param


@pytest.fixture
def compressed():
    with transformed("compressed"):
        yield


@pytest.fixture
def encrypted():
    with transformed("encrypted"):
        yield
