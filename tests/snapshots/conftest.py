import pytest

from harness.transforms import transformed


@pytest.fixture(params=["plain", "compressed and encrypted"])
def kind(request):
    with transformed(request.param):
        yield request.param
