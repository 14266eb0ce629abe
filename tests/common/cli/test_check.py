import shutil
import socket

import pytest

from edgesteer_controller.provisioning.authority import Authority
from tests.support.basics import free_port, need
from tests.support.secure_fleet import SecureFleet, run_in_process


@pytest.fixture
def fleet(tmp_path):
    need("haproxy")
    fleet = SecureFleet(tmp_path / "fleet", ["north", "south"])
    fleet.start_broker()
    yield fleet
    fleet.stop()


def check(path):
    """The exit code, and the lines that are not ok."""
    result = run_in_process("check", "--config", path)
    return result.exit_code, [line for line in result.output.splitlines() if not line.startswith("ok")]


def failure(path):
    code, lines = check(path)
    assert code == 1
    return next(line for line in lines if line.startswith(("FAIL", "Error")))


def test_a_fresh_fleet_passes_and_the_check_leaves_no_file(fleet):
    before = set(fleet.folder.rglob("*"))
    code, lines = check(fleet.config("north"))
    assert (code, [line.split(":")[0] for line in lines]) == (0, ["warn  plans", "warn  peers"])
    assert check(fleet.config()) == (
        0,
        ["warn  sites: none is heard. Start an agent, and check the broker's access list"],
    )
    assert set(fleet.folder.rglob("*")) == before


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("workers = 4", "wrokers = 4", 'did you mean "workers"'),
        ('site = "north"', "", "site is missing"),
        ('site = "north"', 'site = "east"', "the broker will drop its reports"),
        ('"site.key"', '"../south/site.key"', "with the key unencrypted and matching"),
        ('"site.key"', '"none.key"', "cannot read"),
        ("mqtts://127.0.0.1", "mqtt://127.0.0.1", "mqtt:// against mqtts://"),
        ("mqtts://127.0.0.1", "mqtts://localhost", "the broker's certificate"),
        ('"state"', '"agent.toml/state"', "cannot write in"),
        ("[tls]", 'docker_socket = "none.sock"\n[tls]', "may open its socket"),
    ],
)
def test_each_fault_in_the_settings_gets_its_fix(fleet, old, new, words):
    container = {"workers = 4": 'container = "inspect"'} if "docker" in new else {}
    fleet.edit(fleet.config("north"), {old: new} | container)
    assert words in failure(fleet.config("north"))


def test_it_goes_on_after_a_failure_and_names_each(fleet):
    fleet.stop()
    fleet.edit(fleet.config("north"), {"# [peers]": f'[peers]\nwest = "127.0.0.1:{free_port()}"'})
    with socket.create_server(("127.0.0.1", fleet.ports["north"])):
        lines = check(fleet.config("north"))[1]
    assert [line.split(":")[0][6:] for line in lines[:-1]] == ["broker", "proxy", "service inspect", "peer west"]
    assert "the port is in use" in lines[1]
    assert lines[-1].endswith("4 of the checks failed.")


def test_a_health_path_that_fails_is_named(fleet):
    fleet.edit(fleet.config("north"), {"workers = 4": 'workers = 4\nhealth_path = "/health"'})
    fleet.services["north"].status = 500
    assert "/health answers 500" in failure(fleet.config("north"))


def test_an_old_foreign_or_exposed_certificate_is_named(fleet, tmp_path):
    site = fleet.config("north").parent
    run_in_process("init", fleet.folder, "--renew", "--days", "5")
    (site / "site.key").chmod(0o644)
    lines = "\n".join(check(site / "agent.toml")[1])
    assert "expires in 5 days" in lines
    assert "chmod o=" in lines
    expired = Authority.load(site / "ca.pem", fleet.folder / "authority/ca.key").for_site("north", days=-1)
    (site / "site.pem").write_bytes(expired.certificate)
    (site / "site.key").write_bytes(expired.key)
    assert "has expired. Check this machine's clock, or renew" in failure(site / "agent.toml")
    run_in_process("init", tmp_path / "other", "--controller", "hub", "north=north")
    for name in ("site.pem", "site.key"):
        shutil.copy(tmp_path / "other/sites/north" / name, site)
    assert "Use the files of one fleet" in failure(site / "agent.toml")


def test_solver_options_that_would_stop_the_controller_are_named(fleet):
    config = fleet.folder / "controller/controller.toml"
    fleet.edit(config, {"[tls]": 'solver = "hh"\nsolver_options = { particels = 3 }\n[tls]'})
    assert any(line.startswith("FAIL") and "particels" in line for line in check(config)[1])


def test_a_token_that_would_stop_the_controller_is_named_and_not_shown(fleet):
    (fleet.folder / "controller/token").write_text("open sesame")
    line = failure(fleet.config())
    assert "this is no token" in line
    assert "sesame" not in line


def test_a_missing_file_gets_one_message(tmp_path):
    assert "cannot read the file" in failure(tmp_path / "none.toml")
