from collections import defaultdict

import pytest
from hypothesis import settings
from mpi4py import MPI
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--one-case", action="store_true", help="run only the first case of each test")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if not config.getoption("--one-case"):
        return
    cases = defaultdict(list)
    for item in items:
        cases[item.nodeid.partition("[")[0]].append(item)
    items[:] = [own[0] for own in cases.values()]


def pytest_runtest_setup():
    threadpool_limits(1)


@pytest.fixture
def shared_path(tmp_path):
    """A scratch folder that is the same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def few_random_designs(monkeypatch):
    """On a small problem, the comparison with random designs is most of `place`."""
    for name in ("_MOST_DRAWS", "_FEWEST_DRAWS"):
        monkeypatch.setattr(f"fem_oed.api.placing.analysis.{name}", 3)
