import pytest

from tests import postgres
from tests.conftest import existing
from tests.ledger_support import Clock, witnessed


@pytest.fixture(scope="session")
def server():
    existing(postgres.programs() or "/usr/lib/postgresql", "PostgreSQL")
    with postgres.running() as running:
        yield running


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def shop(url, clock):
    yield (recommender := witnessed(url, clock=clock))
    recommender.close()


@pytest.fixture
def sqlite(tmp_path):
    return f"sqlite:///{tmp_path}/shop.db"


@pytest.fixture(params=["sqlite", "postgres"])
def url(request, sqlite):
    return sqlite if request.param == "sqlite" else request.getfixturevalue("server").new_database()
