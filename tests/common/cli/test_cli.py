import json
import logging
import subprocess
import sys
from importlib.metadata import entry_points

from edgesteer_common.runtime.logs import Throttle


def without_extras(*arguments):
    hide = "import sys; sys.modules.update(dict.fromkeys(['numpy', 'numba', 'rich', 'fastapi', 'torch', 'plotly']))"
    code = f"{hide}; from edgesteer_common.cli.entry import main; main()"
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=False)


def test_help_lists_every_command_with_no_extra_installed():
    result = without_extras("--help")
    assert result.returncode == 0, result.stderr
    assert all(f"  {name} " in result.stdout for name in entry_points(group="edgesteer.commands").names)


def test_a_command_whose_extra_is_missing_prints_the_install_line():
    result = without_extras("demo")
    assert result.returncode == 1 and result.stderr.endswith("pip install 'edgesteer[demo]'\n")


def test_logs_can_be_json():
    code = "import logging; from edgesteer_common.runtime.logs import *; start_logging('json')"
    code += "; logging.warning('a\\n\"Köln')"
    line = json.loads(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stderr)
    assert (line["level"], line["message"]) == ("warning", 'a\n"Köln')


def test_a_throttled_warning_says_how_many_were_held_back(caplog):
    times = iter([0, 1, 2, 61])
    throttle = Throttle(logging.getLogger("test"), clock=lambda: next(times))
    for _ in range(4):
        throttle.warn("kind", "trouble")
    assert caplog.messages == ["trouble", "trouble (2 more like it since the last)"]
