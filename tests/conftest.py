import pytest
from hypothesis import settings

from mpiproxskip.data.named import data_folder

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real():
    """The path of a public data file, which is never downloaded for a test."""

    def find(name):
        if not (data_folder() / name).exists():
            pytest.skip(f"{name} is not in MPIPROXSKIP_DATA")
        return data_folder() / name

    return find
