"""Examples that a newcomer copies first."""

import json
import re
import runpy

import pytest

from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import load_settings
from tests.support.basics import edgesteer
from tests.support.manual import ROOT, examples


def test_the_readmes_settings_load(tmp_path):
    [text] = re.findall(r"^```toml\n(.*?)^```", (ROOT / "README.md").read_text(), re.MULTILINE | re.DOTALL)
    (tmp_path / "agent.toml").write_text(text)
    [service] = load_settings(tmp_path / "agent.toml", AgentSettings).services.values()
    assert service.peer_address == "north.example:9101"


def test_solve_gives_the_flows_that_the_page_says():
    problem = re.search(r"<<'END'\n(.*)END", examples("solvers.md", "sh")[0], re.DOTALL)[1]
    flows = json.loads(edgesteer("solve", "-", input=problem).stdout)["flows"]
    assert f"`{json.dumps(flows, separators=(',', ':'))}`" in (ROOT / "docs/solvers.md").read_text()


def test_the_python_example_relieves_the_overloaded_site(tmp_path):
    (tmp_path / "example.py").write_text(*examples("solvers.md", "python"))
    assert runpy.run_path(tmp_path / "example.py")["first"].flows.sum(axis=0) == pytest.approx([85, 85], abs=1)
