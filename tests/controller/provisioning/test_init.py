import json
import stat
import subprocess
import sys

import pytest
from cryptography import x509

from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import load_settings
from edgesteer_controller.live.settings import ControllerSettings
from tests.support.basics import need
from tests.support.secure_fleet import run_in_process

START = ("--controller", "hub.example", "north=north.example", "south=192.0.2.7:9200")
INVENTORY_1 = """{"version": 1, "controller": "hub.example", "proxy": "envoy", "workers": 3,
"services": [{"name": "weld", "upstream": "127.0.0.1:80"}],
"sites": [{"name": "north", "location": "north.example"}]}"""


def init(folder, *arguments):
    result = run_in_process("init", folder, *arguments)
    assert result.exit_code == 0, result.output
    return result


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def changes(folder, before):
    """The files that are new, altered or gone."""
    return {name for name, _ in contents(folder).items() ^ before.items()}


def agent(folder, site):
    return load_settings(folder / "sites" / site / "agent.toml", AgentSettings)


@pytest.fixture
def fleet(tmp_path):
    init(tmp_path / "fleet", *START)
    return tmp_path / "fleet"


def test_the_settings_load_and_name_the_right_places(fleet):
    south = agent(fleet, "south")
    assert south.broker == load_settings(fleet / "controller/controller.toml", ControllerSettings).broker
    assert south.broker == "mqtts://hub.example:8883"
    assert south.services["inspect"].peer_address == "192.0.2.7:9200"
    assert all(path.is_file() for path in south.peer_certificate())


def test_everything_is_private_and_no_machine_gets_anothers_key(tmp_path):
    said = init(tmp_path / "fleet", *START).output
    assert not any(path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO) for path in tmp_path.rglob("*"))
    secrets = [data for name, data in contents(tmp_path).items() if b"PRIVATE KEY" in data or name.endswith("token")]
    assert len(set(secrets)) == len(secrets) == 6
    assert not any(secret.decode().splitlines()[-1 if len(secret) < 99 else 1] in said for secret in secrets)


@pytest.mark.parametrize("name", ['Werk "Süd" \\ 2', "../..", "edgesteer.controller", "a=b #+/", "工場" * 32])
def test_any_name_stays_text_and_passes_for_no_controller(tmp_path, name):
    init(tmp_path, "--controller", "[::1]:1884", f"{name}=[::1]", "--service", f"{name}=localhost:1")
    (folder,) = (tmp_path / "sites").iterdir()
    settings = agent(tmp_path, folder.name)
    assert (settings.site, list(settings.services)) == (name, [name])
    subject = x509.load_pem_x509_certificate(settings.tls.cert.read_bytes()).subject.rfc4514_string()
    assert subject == f"CN={settings.site.id}"
    assert "." not in subject


def test_each_service_gets_ports_of_its_own(tmp_path):
    init(tmp_path, *START, "--service", "a=127.0.0.1:1", "--service", "b=127.0.0.1:2", "--workers", "9")
    second = agent(tmp_path, "south").services["b"]
    assert (second.listen, second.advertise, second.workers) == ("0.0.0.0:8102", "192.0.2.7:9201", 9)


def test_adding_a_site_touches_no_other_folder(fleet):
    before = contents(fleet)
    init(fleet, "west=west.example", "--proxy", "envoy")
    assert {name.rpartition("/")[0] or name for name in changes(fleet, before)} == {"sites/west", "fleet.json"}
    assert (fleet / "sites/west/ca.pem").read_bytes() == before["authority/ca.pem"]
    init(fleet, "east=east.example")
    assert (agent(fleet, "west").proxy, agent(fleet, "east").proxy) == ("envoy", "haproxy")


def test_renewing_changes_keys_and_certificates_only(fleet):
    before = contents(fleet)
    init(fleet, "--renew", "NORTH")
    assert changes(fleet, before) == {"sites/north/site.key", "sites/north/site.pem"}
    init(fleet, "--renew")
    credentials = {name for name in before if name.endswith((".key", ".pem")) and "/ca." not in name}
    assert changes(fleet, before) == credentials


def test_scripts_and_units_are_rewritten_and_nothing_else(fleet):
    for name in ("sites/north/install.sh", "sites/north/agent.toml", "controller/edgesteer-controller.service"):
        (fleet / name).write_text("old")
    before = contents(fleet)
    init(fleet, "--scripts")
    assert changes(fleet, before) == {"sites/north/install.sh", "controller/edgesteer-controller.service"}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["west"], "write a name, = and an address"),
        (["west=http://west"], "write a host name"),
        (["west=0.0.0.0"], "other machines cannot call that"),
        (["=west.example"], "printable characters"),
        (["west=w.example", "North=elsewhere"], "has a site 'north' already"),
        (["west=w.example", "WEST=x.example"], "there twice"),
        (["west=north.example"], "site 'north' is at north.example:9101 too"),
        (["west=w.example", "--controller", "other"], "this fleet's is at hub.example"),
        (["west=w.example", "--service", "a=127.0.0.1:8101"], "would loop"),
        (["west=w.example:8101"], "the port for devices is at w.example:8101 too"),
        (["--renew", "nort"], 'did you mean "north"'),
        (["--renew", "--workers", "2"], "certificates only"),
        ([], "no site is named"),
    ],
)
def test_bad_input_gets_the_fix_and_changes_nothing(fleet, arguments, words):
    before = contents(fleet)
    result = run_in_process("init", fleet, *arguments)
    assert (result.exit_code, changes(fleet, before)) == (1, set())
    assert words in result.stderr


def test_a_damaged_folder_is_never_overwritten(fleet):
    (fleet / "sites/west").mkdir()
    assert "Move it away" in run_in_process("init", fleet, "west=west.example").stderr
    (fleet / "authority/ca.key").write_bytes((fleet / "sites/north/site.key").read_bytes())
    assert "not a key and its certificate" in run_in_process("init", fleet, "--renew").stderr
    (fleet / "fleet.json").unlink()
    before = contents(fleet)
    assert "but fleet.json does not" in run_in_process("init", fleet, *START).stderr
    assert not changes(fleet, before)


def test_a_version_1_inventory_opens_and_a_newer_one_is_refused(fleet):
    (fleet / "fleet.json").write_text(INVENTORY_1)
    init(fleet, "west=west.example")
    assert agent(fleet, "west").services["weld"].workers == 3
    (fleet / "fleet.json").write_text(json.dumps({"version": 2}))
    assert "Upgrade edgesteer" in run_in_process("init", fleet, "--renew").stderr


def test_systemd_accepts_the_units_and_rates_them_as_confined(fleet):
    units = [*(fleet / "controller").rglob("*.service"), fleet / "sites/north/edgesteer-agent.service"]
    assert len(units) == 3
    for unit in units:
        text = unit.read_text().replace("/opt/edgesteer/bin/edgesteer", sys.executable)
        unit.write_text(text.replace("/usr/sbin/mosquitto", need("mosquitto")))
        unit.chmod(0o644)
    verified = subprocess.run([need("systemd-analyze"), "verify", *units], capture_output=True, text=True)
    assert (verified.returncode, "edgesteer" in verified.stderr) == (0, False), verified.stderr
    for unit in units:
        command = ["systemd-analyze", "security", "--offline=true", "--threshold=20", unit]
        rated = subprocess.run(command, capture_output=True, text=True)
        assert rated.returncode == 0, rated.stdout + rated.stderr


def test_the_dashboard_keeps_off_a_services_port(tmp_path):
    run_in_process("init", tmp_path / "fleet", "--controller", "hub", "a=hub", "--service", "s=127.0.0.1:8080")
    assert 'http = "127.0.0.1:8081"' in (tmp_path / "fleet/controller/controller.toml").read_text()
