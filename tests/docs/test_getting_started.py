"""Types the commands of getting-started.md, in order. Only the ports differ from the page."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from tests.support.basics import free_ports, need
from tests.support.leftovers import watched
from tests.support.manual import ROOT, examples, replaced

PAGE = "getting-started.md"


@pytest.mark.install
@pytest.mark.timeout(1200)
def test_the_page_leads_from_a_checkout_to_steered_traffic(tmp_path):
    """The steps take a minute, so `make test` runs a short form of them, in test_quickstart.py."""
    need("curl")
    checkout = tmp_path / "checkout"
    shutil.copytree(ROOT, checkout, ignore=shutil.ignore_patterns(".*", "__pycache__", "trial"))
    install, *_ = examples(PAGE, "sh")
    path = f"{Path(sys.base_prefix, 'bin')}:/usr/bin:/bin"
    type_in(install, checkout, path, timeout_s=900)
    said = follow_the_page(checkout, f"{checkout}/.venv-trial/bin:{path}")
    print(said)
    assert "Compiling" not in said


def type_in(commands, folder, path, timeout_s=120):
    environment = os.environ | {"PATH": path, "no_proxy": "127.0.0.1," + os.environ.get("no_proxy", "")}
    done = subprocess.run(
        ["bash", "-ec", commands], cwd=folder, env=environment, capture_output=True, text=True, timeout=timeout_s
    )
    print(commands, done.stderr, done.stdout, sep="\n")
    assert done.returncode == 0
    return done.stdout


def forwarded_percents(said):
    return {int(percent) for percent in re.findall(r"north: .* (\d+)% forwarded", said)}


def follow_the_page(folder, path):
    """Returns what the first terminal said on standard error."""
    ports = dict(zip(["8001", "8002", *map(str, range(8100, 8106))], free_ports(8), strict=True))

    def on_our_ports(language):
        return [re.sub(r"\b8[01]0\d\b", lambda port: str(ports[port[0]]), text) for text in examples(PAGE, language)]

    _, service, quickstart, curl, alone, steered, budget = on_our_ports("sh")
    (folder / "app.py").write_text(*examples(PAGE, "python"))
    quickstart = replaced(quickstart, {"\n": f" --port {ports['8100']}\n"})
    script = f"cd \"$0\"\n{service}trap 'kill %1 %2; wait' EXIT\ntrap : INT\n{quickstart}"
    with watched("bash", "-ec", script, folder, PATH=path, HOME=str(folder)) as first_terminal:
        first_terminal.wait_to_say("Dashboard: ")
        assert [first_terminal.stdout] == on_our_ports("text")
        dashboard = httpx.Client(base_url=f"http://127.0.0.1:{ports['8100']}", trust_env=False)
        assert "edgesteer" in dashboard.get("/").text
        assert "pass" in type_in(curl, folder, path)

        assert "requests succeeded" in type_in(alone, folder, path)
        assert forwarded_percents(first_terminal.stderr) == {0}
        assert "requests succeeded" in type_in(steered, folder, path)
        assert max(forwarded_percents(first_terminal.stderr)) > 0

        assert "15/s" in type_in(budget, folder, path)
        (command,) = [each for each in first_terminal.processes() if "quickstart" in each.info["cmdline"]]
        command.send_signal(signal.SIGINT)
        assert first_terminal.finish() == 0
        return first_terminal.stderr
