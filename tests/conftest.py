import pytest
from hypothesis import settings

from mpiproxskip.data.named import data_folder

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--draws", type=int, default=150, help="awkward problems of the slow tests")


@pytest.fixture(scope="session")
def draws(request):
    return request.config.getoption("--draws")


@pytest.fixture(scope="session")
def real():
    """The path of a public data file, which is never downloaded for a test."""

    def find(name):
        if not (data_folder() / name).exists():
            pytest.skip(f"{name} is not in MPIPROXSKIP_DATA")
        return data_folder() / name

    return find
