import logging
from importlib import resources

import pytest
from distributed import Client, LocalCluster
from hypothesis import settings

import flair_dask as fd

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def client():
    """A real scheduler and two workers, in this process so that they start at once."""
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="session")
def fit(client):
    """`fd.fit`, quiet, on the shared cluster, and with no draws unless asked."""

    def run(*arguments, **keywords):
        return fd.fit(*arguments, **{"client": client, "draws": 0, "progress": False} | keywords)

    return run


@pytest.fixture(scope="session")
def ecam():
    """The folder of the shipped survey."""
    return resources.files("flair_dask") / "data" / "ecam"
