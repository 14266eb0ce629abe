"""The driver for an operator's own HAProxy, on the config that docs/existing-proxy.md gives."""

import re
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

from edgesteer_agent.proxies.driver import ProxyError
from edgesteer_agent.proxies.haproxy.runtime_api import HAProxySocket
from edgesteer_agent.proxies.registry import make_driver
from edgesteer_agent.readings import INBOUND, LOCAL
from edgesteer_agent.routing import SCALE, Routing
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import load_settings
from edgesteer_common.config.values import Address
from edgesteer_common.errors import UserError
from tests.support.basics import EDGESTEER, edgesteer, free_port, need, wait_for
from tests.support.fleet import Fleet, Process
from tests.support.manual import examples, replaced
from tests.support.traffic import Load, Service, begin, call, finish, open_websocket, sites_of

CONFIG, GUARD_LINES = examples("existing-proxy.md", "haproxy")
(SETTINGS,) = examples("existing-proxy.md", "toml")
IDLE = Routing((), limit=100)
PLAN = replace(IDLE, peers={"south": Address("127.0.0.1:1")}, weights={"south": SCALE}, steered=True)


class Site:
    def __init__(self, folder):
        self.folder, self.process, self.driver = folder, None, None
        self.north, self.south = Service("north"), Service("south")
        self.port, self.peer_port = free_port(), free_port()
        self.socket = HAProxySocket(folder / "admin.sock")
        shared = {"/run/haproxy/edgesteer.sock": folder / "admin.sock", ":5140": f":{free_port()}"}
        places = {
            "0.0.0.0:8101": f"127.0.0.1:{self.port}",
            "0.0.0.0:9101": f"127.0.0.1:{self.peer_port}",
            "127.0.0.1:7101": self.north.address,
            "south.example:9101": self.south.address,
        }
        self.config = replaced(CONFIG, shared | places)
        own = {"/var/lib/edgesteer-agent": folder, "hub.example:1883": f"127.0.0.1:{free_port()}"}
        self.settings = replaced(SETTINGS, shared | own | {"north.example:9101": places["0.0.0.0:9101"]})

    def add_guard(self):
        variables, rules = GUARD_LINES.split("\n\n")
        self.config = replaced(
            self.config, {"global\n": f"{variables}\n", "backend inspect\n    bal": f"{rules}    bal"}
        )
        self.settings += 'guard = "proc.inspect"\n'

    def start(self, config=None, settings=None):
        self.config = replaced(self.config, config or {})
        (self.folder / "agent.toml").write_text(replaced(self.settings, settings or {}))
        self.start_haproxy()
        self.start_driver()

    def start_haproxy(self):
        self.stop_haproxy()
        (self.folder / "haproxy.cfg").write_text(self.config)
        self.process = subprocess.Popen([need("haproxy"), "-q", "-db", "-n", "200", "-f", self.folder / "haproxy.cfg"])
        wait_for(lambda: call(self.peer_port, "/.edgesteer/probe").status == 200, "HAProxy to listen")

    def start_driver(self):
        self.driver = make_driver(load_settings(self.folder / "agent.toml", AgentSettings))
        self.driver.actuator.start({"inspect": IDLE})

    def stop_haproxy(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def steer(self, local_share=SCALE, **changes):
        self.driver.actuator.apply(
            "inspect", replace(PLAN, local_share=local_share, unguarded_share=local_share, **changes)
        )

    def read(self):
        return self.driver.telemetry.read()["inspect"]

    def weight(self, server):
        return int(self.socket.ask(f"get weight inspect/{server}").split()[0])


@pytest.fixture
def site():
    with tempfile.TemporaryDirectory() as folder:  # short, since it holds a Unix socket
        site = Site(Path(folder))
        yield site
        if site.driver:
            site.driver.actuator.stop()
        site.stop_haproxy()
        site.north.stop()
        site.south.stop()


@pytest.mark.parametrize("guarded", [False, True])
def test_requests_follow_the_plan_and_are_counted_and_timed(site, guarded):
    if guarded:
        site.add_guard()
    site.start()
    assert sites_of(site.port, 20) == {"north": 20}
    site.steer(local_share=7000)
    served = sites_of(site.port, 600)
    assert 0.58 < served["north"] / 600 < 0.82
    assert sites_of(site.peer_port, 20) == {"north": 20}
    timings = []
    wait_for(lambda: timings.extend(site.read().timings) or len(timings) == 640, "every request's timing")
    reading = site.read()
    expected = {LOCAL: served["north"] + 20, "south": served["south"], INBOUND: 20}
    assert reading.arrivals == 620
    assert {key: counts.requests for key, counts in reading.counts.items()} == expected
    assert {key: sum(timing.destination == key for timing in timings) for key in expected} == expected


def test_a_zero_share_gets_nothing_and_guests_are_never_forwarded(site):
    site.start()
    site.steer(local_share=0)
    assert sites_of(site.port, 50) == {"south": 50}
    assert sites_of(site.peer_port, 50) == {"north": 50}
    site.steer(local_share=SCALE)
    assert sites_of(site.port, 50) == {"north": 50}


def test_the_guard_counts_guests_and_spills_the_very_next_request(site):
    site.add_guard()
    site.start()
    site.steer(guard=2)
    with ThreadPoolExecutor() as pool:
        pool.submit(call, site.peer_port, "/hold")
        wait_for(lambda: len(site.north.holding) == 1, "an inbound request in flight")
        assert sites_of(site.port, 10) == {"north": 10}
        pool.submit(call, site.port, "/hold")
        wait_for(lambda: len(site.north.holding) == 2, "two in flight")
        assert sites_of(site.port, 10) == {"south": 10}
        site.south.stop()
        wait_for(lambda: not site.read().up["south"], "the peer to be down")
        assert sites_of(site.port, 10) == {"north": 10}
        site.north.release.set()


def test_the_operators_weights_are_left_alone_and_come_back_even_after_a_crash(site):
    site.start()
    site.socket.tell("set weight inspect/here 77")
    site.driver.actuator.apply("inspect", IDLE)
    assert (site.weight("here"), site.weight("south")) == (77, 0)
    site.steer(local_share=2000)
    assert (site.weight("here"), site.weight("south")) == (64, 256)
    proxy_epoch, site.driver = site.driver.telemetry.proxy_epoch, None  # dropped without a stop
    site.start_driver()
    assert site.driver.telemetry.proxy_epoch == proxy_epoch
    site.driver.actuator.stop()
    assert (site.weight("here"), site.weight("south")) == (77, 0)


def test_local_servers_keep_the_operators_ratio(site):
    servers = f"    server big {site.north.address} weight 3\n    # A server for each peer"
    site.start({"    # A server for each peer": servers}, {'local = "here"': 'local = ["here", "big"]'})
    site.steer(local_share=5000)
    assert [site.weight(server) for server in ("here", "big", "south")] == [64, 192, 256]


def test_a_restart_or_cleared_counters_begin_a_new_run(site):
    site.start()
    sites_of(site.port, 3)
    site.read()
    epochs = [site.driver.telemetry.proxy_epoch]
    site.socket.tell("clear counters all")
    site.read()
    epochs.append(site.driver.telemetry.proxy_epoch)
    site.stop_haproxy()
    with pytest.raises(ProxyError):
        site.read()
    site.start_haproxy()
    site.steer(local_share=0)
    assert len({*epochs, site.driver.telemetry.proxy_epoch}) == 3
    assert sites_of(site.port, 10) == {"south": 10}


def test_a_forward_counts_once_and_its_timing_tells_how_it_ended(site):
    site.start()
    site.steer(local_share=0)
    connection = begin(site.port, headers={"expect": "100-continue", "content-length": 1})
    assert b" 100 " in connection.recv(4096)
    connection.sendall(b"x")
    assert finish(connection).status == 200
    open_websocket(site.port).close()
    for site.south.status in (429, "hang up"):
        call(site.port)
    timings = []
    wait_for(lambda: timings.extend(site.read().timings) or len(timings) == 3, "the timings")
    assert [(timing.status, timing.head_s is None) for timing in timings] == [(200, False), (429, False), (0, True)]
    wait_for(lambda: not site.read().in_flight["south"], "the tunnel to close")
    site.south.stop()
    call(site.port)
    assert (site.read().counts["south"].requests, site.read().answers["south"]) == (4, 2)


@pytest.mark.parametrize("guarded", [False, True])
def test_a_peer_on_trial_gets_its_share_and_no_more(site, guarded):
    if guarded:
        site.add_guard()
    site.start()
    site.steer(weights={}, guard=0, trial_peer="south", trial_share=2000)
    assert 0.08 < sites_of(site.port, 400)["south"] / 400 < 0.35


def test_weights_that_a_reload_loads_from_a_state_file_are_not_taken_for_the_operators(site):
    state = site.folder / "servers.state"
    state.write_text("1\n")
    site.start(
        {
            "global\n": f"global\n    server-state-file {state}\n",
            "defaults\n": "defaults\n    load-server-state-from-file global\n",
        }
    )
    site.steer(local_share=0)
    state.write_text(site.socket.ask("show servers state") + "\n")
    site.start_haproxy()
    assert (site.weight("here"), site.weight("south")) == (0, 256)
    site.steer(local_share=0)
    site.driver.actuator.stop()
    assert (site.weight("here"), site.weight("south")) == (1, 0)


def reload_with_counters(site, monkeypatch):
    """Saves the counters, and gives the reload that loads them. Before 3.0 they are added to what HAProxy says."""
    dump, saved, rows_of = site.socket.ask("dump stats-file"), site.socket.rows(), HAProxySocket.rows

    def with_saved(socket):
        columns = ("stot", "bin", "bout", "hrsp_2xx")
        return {
            key: row | {name: str(int(row[name]) + int(saved[key][name])) for name in columns}
            for key, row in rows_of(socket).items()
        }

    def reload():
        if dump.startswith("#fe"):
            (site.folder / "stats").write_text(dump + "\n")
            site.config = replaced(site.config, {"global\n": f"global\n    stats-file {site.folder}/stats\n"})
        else:
            monkeypatch.setattr(HAProxySocket, "rows", with_saved)
        site.start_haproxy()

    return reload


@pytest.mark.parametrize("since_the_dump", [0, 20], ids=["a fresh file", "a stale one"])
def test_counters_that_a_reload_loads_from_a_stats_file_are_not_counted_again(site, monkeypatch, since_the_dump):
    server = f"    server south {site.south.address} weight 0 check inter 1s fall 2 rise 1"
    site.start({server: f".if version_atleast(3.0)\n    guid be\n{server} guid south\n.else\n{server}\n.endif"})
    site.steer(local_share=0)
    sites_of(site.port, 50)
    reload = reload_with_counters(site, monkeypatch)
    sites_of(site.port, since_the_dump)
    totals = {site.driver.telemetry.proxy_epoch: site.read().counts["south"].requests}
    reload()
    site.steer(local_share=0)
    sites_of(site.port, 5)
    assert int(site.socket.rows()["inspect", "south"]["stot"]) == 55
    totals[site.driver.telemetry.proxy_epoch] = site.read().counts["south"].requests
    assert sum(totals.values()) == 55 + since_the_dump


def test_what_haproxy_forwarded_before_the_first_agent_came_is_not_charged(site):
    site.config = replaced(site.config, {"weight 0": "weight 256"})
    site.start_haproxy()
    assert sites_of(site.port, 20)["south"]
    (site.folder / "agent.toml").write_text(site.settings)
    site.start_driver()
    served = sites_of(site.port, 5)
    assert site.read().counts["south"].requests == served["south"]


def test_a_reload_of_the_agent_gives_a_changed_backend_back_and_refuses_wrong_names(site):
    site.start()
    site.steer(local_share=0)

    def reload(old, new):
        (site.folder / "agent.toml").write_text(replaced(site.settings, {old: new}))
        site.driver.actuator.reload(load_settings(site.folder / "agent.toml", AgentSettings), {"inspect": IDLE})

    with pytest.raises(UserError, match="has no server 'app'"):
        reload('local = "here"', 'local = "app"')
    reload("workers = 4", "workers = 5")
    assert sites_of(site.port, 5) == {"south": 5}
    reload('peers = { south = "south" }\n', "")
    assert (sites_of(site.port, 5), "south" in site.read().counts) == ({"north": 5}, False)


def test_a_peer_with_no_server_is_reported_down_and_gets_nothing(site):
    site.start()
    site.steer(local_share=0, peers={"west": Address(site.south.address)}, weights={"west": SCALE})
    assert site.read().up["west"] is False
    assert sites_of(site.port, 10) == {"north": 10}


def test_a_refused_weight_gives_the_cause(site):
    site.start({"random(1)": "static-rr"})
    with pytest.raises(ProxyError, match="static LB algorithm"):
        site.steer(local_share=5000)


def test_a_second_frontend_on_the_backend_and_a_missing_log_are_noticed(site, caplog):
    site.start({"default_backend inspect_guests": "default_backend inspect"})
    call(site.peer_port)
    wait_for(lambda: site.read() and "frontend 'peers' sends to backend 'inspect'" in caplog.text, "the warning")
    site.config = replaced(site.config, {"option httplog": ""})
    site.start_haproxy()
    site.read()
    sites_of(site.port, 60)
    site.read()
    assert "option httplog" in caplog.text


@pytest.mark.parametrize(
    ("config", "settings", "words"),
    [
        ({}, {'backend = "inspect"': 'backend = "inspct"'}, 'did you mean "inspect"'),
        ({}, {'"devices"': '"device"'}, "no such frontend"),
        ({}, {'local = "here"': 'local = "app"'}, "has no server 'app'"),
        ({}, {'local = "here"': 'local = "here;shutdown"'}, "as haproxy.cfg has it"),
        ({}, {'guests = "inspect_guests"': 'guests = "inspect"'}, "forwarded again"),
        ({}, {"workers = 4": 'workers = 4\nlisten = "127.0.0.1:1"'}, "its own config says that"),
        ({}, {'local = "here"': 'local = "here"\nguard = "proc.inspect"'}, "lacks proc.inspect_stay"),
        ({}, {"admin.sock": "other.sock"}, "Check that HAProxy runs"),
        ({"level admin": "level operator"}, {}, "Add `level admin`"),
    ],
)
def test_settings_that_do_not_fit_the_proxy_are_refused_with_the_fix(site, config, settings, words):
    with pytest.raises(UserError, match=words):
        site.start(config, settings)


def test_check_finds_a_second_hop_and_a_server_outside_the_plan(site):
    site.start({"    # A server for each peer": f"    server spare {site.north.address}\n    #"})
    said = edgesteer("check", site.folder / "agent.toml").stdout
    assert "ok    proxy: backend 'inspect' can be steered" in said
    assert "warn  proxy: server inspect/spare is outside every plan" in said
    site.config += f"    server away {site.south.address}\n"
    site.start_haproxy()
    with pytest.raises(UserError, match="its server 'away' is another site"):
        site.driver.actuator.start({"inspect": IDLE})


def test_a_version_1_record_still_gives_the_weights_back(site):
    site.start()
    process = site.driver.actuator._record.process
    site.driver.actuator.stop()
    record = f'{{"version":1,"process":"{process}","run":"a1","found":{{"inspect":{{"here":9,"south":0}}}}}}'
    (site.folder / "existing.json").write_text(record)
    site.start_driver()
    site.driver.actuator.apply("inspect", IDLE)
    assert (site.driver.telemetry.proxy_epoch, site.weight("here")) == ("a1", 9)


def test_an_overloaded_site_with_weights_alone_is_relieved_by_a_real_controller(site, tmp_path):
    with Fleet(tmp_path) as fleet:
        south, controller = fleet.agent("south", service_s=0.01).wait(), fleet.controller()
        site.config = replaced(site.config, {site.south.address: f"127.0.0.1:{south.peer_port}"})
        site.start_haproxy()
        site.north.service_s = 0.2  # 20 a second
        settings = re.sub(r"mqtt://[^\"]+", fleet.broker.url, site.settings)
        (site.folder / "agent.toml").write_text(settings)
        controller.wait()
        agent = Process(site.folder, [*EDGESTEER, "agent", "--config", "agent.toml"]).start()
        try:
            with Load(site.port, 40) as load:
                wait_for(lambda: len(load.answers) > 100, "answers")
                wait_for(lambda: all(a.seconds < 1 for a in load.answers[-80:]), "the queue to go", timeout=90)
                assert sum(answer.site == "south" for answer in load.answers[-80:]) > 25
                assert controller.sites()["north"]["capacity_rps"] == pytest.approx(20, rel=0.3)
            assert not load.failures()
        finally:
            agent.stop()
    assert (site.weight("here"), site.weight("south")) == (1, 0)
