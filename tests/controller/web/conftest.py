import pytest

from tests.support.staged import Staged


@pytest.fixture(autouse=True)
def no_token_in_the_environment(monkeypatch):
    monkeypatch.delenv("EDGESTEER_TOKEN", raising=False)


@pytest.fixture
def staged(tmp_path):
    with Staged(tmp_path, services={"inspect": {"budget": "60/s"}}).advance(8).served() as controller:
        yield controller
