"""A real broker, real agents with their proxies, and real controllers, all on loopback."""

import json
import os
import signal
import socket
import subprocess
import urllib.request

import tomli_w

from edgesteer_common.cli.diagnosis import is_held
from tests.support.basics import EDGESTEER, free_port, need, wait_for
from tests.support.traffic import Service

SLOT_S = 0.5


def listens(port):
    with socket.create_connection(("127.0.0.1", port), timeout=1):
        return True


class Process:
    """A program that can be killed and started again, with its output in one log."""

    def __init__(self, folder, command):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.command, self.child = folder, [str(word) for word in command], None

    def start(self):
        with (self.folder / "log").open("ab") as log:
            self.child = subprocess.Popen(self.command, cwd=self.folder, stdout=log, stderr=log)
        return self

    def signal(self, number):
        self.child.send_signal(number)

    def kill(self):
        if self.child:
            self.child.kill()
            self.child.wait()

    def stop(self):
        self.child.terminate()
        return self.child.wait(60)

    @property
    def log(self):
        return (self.folder / "log").read_text()


class Broker(Process):
    def __init__(self, folder, kind="mosquitto"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        super().__init__(folder, [need(kind), "-c", "broker.conf"])
        mosquitto = f"listener {self.port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
        nats = (
            f"server_name: test\nlisten: 127.0.0.1:{free_port()}\njetstream {{store_dir: nats}}\n"
            f"mqtt {{listen: 127.0.0.1:{self.port}}}\n"
        )
        (folder / "broker.conf").write_text(mosquitto if kind == "mosquitto" else nats)

    def start(self):
        super().start()
        wait_for(lambda: listens(self.port), "the broker")
        return self


class Agent(Process):
    """A site with one service, `inspect`. With `workers=0` the site lacks it."""

    def __init__(self, folder, broker, name, proxy, workers, service_s, service, settings, command=EDGESTEER):
        super().__init__(folder, [*command, "agent", "--config", "agent.toml"])
        self.name, self.port, self.peer_port = name, free_port(), free_port()
        self.service = Service(name, workers, service_s) if workers else None
        inspect = {"listen": f"127.0.0.1:{self.port}"}
        if workers:
            peer_listen = f"127.0.0.1:{self.peer_port}"
            inspect |= {"peer_listen": peer_listen, "upstream": self.service.address, "workers": workers}
        fields = {"site": name, "broker": broker.url, "proxy": proxy, "state_dir": "state", **settings}
        (folder / "agent.toml").write_text(tomli_w.dumps({"services": {"inspect": inspect | service}, **fields}))

    def wait(self):
        wait_for(lambda: listens(self.port), f"the proxy of {self.name}", timeout=60)
        return self

    @property
    def proxy_pid(self):
        return json.loads((self.folder / "state/proxy.json").read_text())["pid"]

    def proxy_runs(self):
        return any(map(is_held, self.folder.glob("state/proxy*.lock")))

    def kill_proxy(self):
        if self.proxy_runs():
            os.kill(self.proxy_pid, signal.SIGKILL)

    def power_off(self):
        self.kill()
        self.kill_proxy()
        wait_for(lambda: not self.proxy_runs(), "the proxy to be gone")


class Controller(Process):
    def __init__(self, folder, broker, settings, command=EDGESTEER):
        super().__init__(folder, [*command, "controller", "--config", "controller.toml"])
        self.port = free_port()
        self.url, self.config = f"http://127.0.0.1:{self.port}", folder / "controller.toml"
        fields = {"broker": broker.url, "state_dir": "state", "http": f"127.0.0.1:{self.port}", "slot": SLOT_S}
        self.config.write_text(tomli_w.dumps(fields | settings))

    def get(self, path):
        with urllib.request.urlopen(self.url + path, timeout=10) as answer:
            return answer.read().decode()

    def wait(self):
        wait_for(lambda: self.get("/ready") is not None, "the controller to be ready", timeout=240, every=0.2)
        return self

    def service(self):
        """The first service in /api/state."""
        return next(iter(json.loads(self.get("/api/state"))["services"]), {"sites": [], "leading": False, "seq": 0})

    def sites(self):
        return {site["name"]: site for site in self.service()["sites"]}

    def wait_for_plans(self, *agents):
        """Until each agent follows a plan that names all the others that have the service."""
        hosts = sum(agent.service is not None for agent in agents)

        def applied():
            sites = self.sites()
            return all(
                (site := sites.get(agent.name))
                and site["plan_applied"]
                and sum(flow["rtt_s"] is not None for flow in site["flows"]) >= min(hosts - 1, 1)
                for agent in agents
            )

        wait_for(applied, "plans to be applied", timeout=60, every=0.1)

    def wait_slots(self, count):
        seq = self.service()["seq"]
        wait_for(lambda: self.service()["seq"] >= seq + count, f"{count} slots", timeout=60 + 2 * count, every=0.1)


class Fleet:
    """Use as a context manager. Whatever it started, it ends."""

    def __init__(self, folder, broker="mosquitto"):
        self._folder, self._started = folder, []
        self.broker = Broker(folder / "broker", broker).start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in [*self._started, self.broker]:
            process.kill()
            if isinstance(process, Agent):
                process.kill_proxy()
                if process.service:
                    process.service.stop()
            if "PYTEST_CURRENT_TEST" in os.environ:  # shown only if the test fails
                print(f"--- {process.folder.name}\n{process.log[-4000:]}")

    def agent(self, name, proxy="haproxy", workers=4, service_s=0.0, service=None, command=EDGESTEER, **settings):
        """Started, but not waited for. `service` adds to [services.inspect], and `settings` to the top level."""
        need(proxy)
        folder = self._folder / f"agent-{len(self._started)}"
        agent = Agent(folder, self.broker, name, proxy, workers, service_s, service or {}, settings, command)
        return self._start(agent)

    def controller(self, command=EDGESTEER, **settings):
        folder = self._folder / f"controller-{len(self._started)}"
        return self._start(Controller(folder, self.broker, settings, command))

    def _start(self, process):
        self._started.append(process)
        return process.start()
