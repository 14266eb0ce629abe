import pytest

from edgesteer_loadtest.plant import load_plant
from edgesteer_loadtest.rig.processes import children


@pytest.fixture
def plant_file(tmp_path):
    def write(text):
        path = tmp_path / "mine.toml"
        path.write_text(text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def plant_from(plant_file):
    return lambda text: load_plant(plant_file(text))


@pytest.fixture
def group():
    with children() as started:
        yield started
