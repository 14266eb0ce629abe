"""The picture classifier. Tests marked `vision` run it in its own environment, which `make test-vision` builds."""

import json
import re
import subprocess
import sys
import time

import psutil
import pytest

from edgesteer_loadtest.plant import load_plant
from tests.support.basics import need, wait_for
from tests.support.leftovers import watched
from tests.support.manual import ROOT

EXAMPLE = ROOT / "examples" / "vision"
PYTHON = ROOT / ".venv-vision" / "bin" / "python"
CROSSWORD_PUZZLE = 918  # its number among ImageNet's classes
CLASSIFY_A_CROSSWORD = """
import io, pathlib, subprocess, sys
from PIL import Image, ImageDraw
from edgesteer_loadtest.rig.processes import children
from edgesteer_loadtest.rig.ports import free_port
from servers import Server

picture, file = Image.new("RGB", (450, 450)), io.BytesIO()
for cell in range(225):
    x, y = cell % 15 * 30, cell // 15 * 30
    ImageDraw.Draw(picture).rectangle((x, y, x + 30, y + 30), "black" if cell**2 % 11 < 2 else "white", "black")
picture.save(file, "JPEG")
with children() as group:
    subprocess.run([sys.executable, "-m", "resnet", group.folder / "model.onnx"], check=True)
    server = Server(group, group.folder / "model.onnx", "north", "http", free_port())
    server.warm_up(file.getvalue())
    print(server.classify(file.getvalue()))
"""


def example(tmp_path, *options):
    need("haproxy"), need("tc"), need(str(PYTHON))
    timing = ["--warm-up", "0", "--duration", "6s"]
    with watched(PYTHON, EXAMPLE / "run.py", *timing, *options, "--out", tmp_path, "--json") as run:
        assert run.finish() == 0, run.stderr
        return json.loads(run.stdout)


@pytest.mark.vision
def test_the_served_model_knows_a_crossword():
    with watched(need(str(PYTHON)), "-c", CLASSIFY_A_CROSSWORD, PYTHONPATH=str(EXAMPLE)) as run:
        assert run.finish() == 0, run.stderr
        assert int(run.stdout) == CROSSWORD_PUZZLE


@pytest.mark.vision
def test_the_three_policies_classify_the_same_pictures_and_a_report_is_written(tmp_path):
    results = example(tmp_path)
    ours, direct, balanced = results["runs"]
    assert [run["policy"] for run in results["runs"]] == ["edgesteer", "direct", "least-connections"]
    assert ours["total"]["requests"] == direct["total"]["requests"] == balanced["total"]["requests"] > 50
    assert ours["total"]["errors"] == 0
    assert ours["sites"]["north"]["forwards"] > 0
    assert direct["total"]["forwards"] == 0 < balanced["total"]["forwards"]
    assert direct["sites"]["west"]["mean_ms"] > 200, "an unthrottled server takes a fraction of that"
    assert (results["setup"]["links"], results["dispatcher_runs"]) == ("kernel", [])
    assert "ResNet-18 under MLServer" in (tmp_path / "report.html").read_text()


@pytest.mark.vision
def test_pictures_are_steered_as_grpc_calls(tmp_path):
    (ours,) = example(tmp_path, "--protocol", "grpc", "--policy", "edgesteer")["runs"]
    assert ours["total"]["errors"] == 0
    assert ours["sites"]["north"]["forwards"] > 0


def test_the_throttle_holds_a_process_to_its_share_and_lets_it_go_at_the_end():
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        process = psutil.Process(busy.pid)
        with subprocess.Popen([sys.executable, EXAMPLE / "throttle.py", f"{busy.pid}:0.05"]) as throttle:
            try:
                wait_for(lambda: process.status() == psutil.STATUS_STOPPED, "the first pause")
                since, used_s = time.monotonic(), process.cpu_times().user
                wait_for(lambda: process.cpu_times().user - used_s >= 0.1, "the process to get its CPU")
                assert time.monotonic() - since > 1  # 2 s, less what a late throttle lets it borrow
                throttle.terminate()
                assert throttle.wait(30) == 0
                assert process.status() != psutil.STATUS_STOPPED
            finally:
                throttle.kill()
                busy.kill()


def test_the_page_describes_the_plant_and_edgesteer_is_told_no_workers():
    plant = load_plant(EXAMPLE / "plant.toml")
    for name, site in plant.sites.items():
        row = re.search(rf"^\| {name} \|.*", (EXAMPLE / "README.md").read_text(), re.MULTILINE)[0]
        figures = [float(figure) for figure in re.findall(r"[\d.]+", row.replace("10 s", ""))]
        assert figures == pytest.approx([plant.capacity_per_s(name), *site.rate, site.uplink / 1e6], rel=0.01)
        assert plant.workers_told(name) is None
