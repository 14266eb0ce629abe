"""A fleet from `edgesteer init`, run on loopback from its folders with as little changed as possible."""

import os
import subprocess

from click.testing import CliRunner

from edgesteer_common.cli.entry import main
from edgesteer_controller.commands.init import init
from tests.support.basics import free_port, need, wait_for
from tests.support.manual import replaced
from tests.support.traffic import Service


def run_in_process(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


class SecureFleet:
    def __init__(self, folder, names):
        self.folder, self.broker_port, self.broker = folder, free_port(), None
        self.ports = {name: free_port() for name in names}
        self.peer_ports = {name: free_port() for name in names}
        self.services = {name: Service(name) for name in names}
        sites = [f"{name}=127.0.0.1:{port}" for name, port in self.peer_ports.items()]
        init([str(folder), "--controller", f"127.0.0.1:{self.broker_port}", *sites], standalone_mode=False)
        for name in names:
            places = {"0.0.0.0:8101": f"127.0.0.1:{self.ports[name]}", "127.0.0.1:7101": self.services[name].address}
            self.edit(self.config(name), places | {"0.0.0.0": "127.0.0.1", "/var/lib/edgesteer-agent": "state"})
        self.edit(self.config(), {"/var/lib/edgesteer-controller": "state", ":8080": f":{free_port()}"})
        listener = f"listener {self.broker_port}"
        user = "user root\n" if os.geteuid() == 0 else ""  # or Mosquitto would become a user who cannot read the files
        self.edit(folder / "controller/broker/mosquitto.conf", {listener: f"{user}{listener} 127.0.0.1"})

    def config(self, site=None):
        return self.folder / (f"sites/{site}/agent.toml" if site else "controller/controller.toml")

    @staticmethod
    def edit(path, replacements):
        path.write_text(replaced(path.read_text(), replacements))

    def start_broker(self):
        folder = self.folder / "controller/broker"
        with (folder / "log").open("w") as log:
            self.broker = subprocess.Popen([need("mosquitto"), "-c", "mosquitto.conf"], cwd=folder, stderr=log)
        wait_for(lambda: "running" in (folder / "log").read_text(), "the broker to start")

    def stop(self):
        if self.broker:
            self.broker.terminate()
            self.broker.wait()
        for service in self.services.values():
            service.stop()
