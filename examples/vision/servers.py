"""An MLServer for each site, held to that site's share of a core."""

import http.client
import json
import os
import statistics
import sys
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import msgspec
import throttle
from pictures import MODEL, PATHS, draw_picture, request_body

from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.runtime.programs import require_program
from edgesteer_loadtest.load.job import Job
from edgesteer_loadtest.plant import Plant
from edgesteer_loadtest.rig.layout import Layout
from edgesteer_loadtest.rig.ports import free_port
from edgesteer_loadtest.rig.processes import Children, children

_PICTURES = 16
_JSON = {"content-type": "application/json"}
_BELOW_THE_PROXIES = 5  # a nice value, so that on a small machine the load and the proxies are not kept waiting


class Server:
    """It listens for both protocols. `port` is for the one that the run speaks."""

    def __init__(self, group: Children, model: Path, site: str, protocol: str, port: int) -> None:
        self._group = group
        self._ports = {"http": free_port(), "grpc": free_port()} | {protocol: port}
        settings = {"host": "127.0.0.1", "http_port": self._ports["http"], "grpc_port": self._ports["grpc"]}
        settings |= {"parallel_workers": 0, "metrics_endpoint": None, "debug": False}
        parameters = {"uri": str(model), "extra": {"site": site}}
        (folder := group.folder / f"mlserver-{site}").mkdir()
        (folder / "settings.json").write_text(json.dumps(settings))
        (folder / "model-settings.json").write_text(
            json.dumps({"name": MODEL, "implementation": "classifier.Classifier", "parameters": parameters})
        )
        environment = {key: value for key, value in os.environ.items() if not key.startswith("MLSERVER_")}
        environment |= {"PYTHONPATH": str(Path(__file__).parent), "OPENBLAS_NUM_THREADS": "1"}
        environment["ORT_DISABLE_TELEMETRY"] = "1"  # or ONNX Runtime reports its use to its makers
        command = ["nice", f"-n{_BELOW_THE_PROXIES}", require_program("mlserver"), "start", str(folder)]
        self.pid = group.start(f"MLServer {site}", command, environment=environment).process.pid

    def warm_up(self, jpeg: bytes) -> None:
        self._group.wait_until(self._is_ready, "MLServer to load the model", timeout_s=300)
        self.classify(jpeg)

    def cpu_s(self, jpeg: bytes) -> float:
        """What it takes to answer for one picture."""
        before_s = throttle.cpu_time_s(self.pid)
        self.classify(jpeg)
        return throttle.cpu_time_s(self.pid) - before_s

    def classify(self, jpeg: bytes) -> int:
        status, answer = self._ask("POST", PATHS["http"], request_body(jpeg, "http"))
        if status != http.client.OK:
            raise UserError(f"MLServer cannot classify a picture: {answer!r}. Run again with --logs FOLDER to see why.")
        return int(json.loads(answer)["outputs"][0]["data"][0])

    def _is_ready(self) -> bool:
        try:
            return self._ask("GET", f"/v2/models/{MODEL}/ready")[0] == http.client.OK
        except OSError:
            return False

    def _ask(self, method: str, path: str, body: bytes | None = None) -> tuple[int, bytes]:
        with closing(http.client.HTTPConnection("127.0.0.1", self._ports["http"], timeout=60)) as connection:
            connection.request(method, path, body, _JSON)
            response = connection.getresponse()
            return response.status, response.read()


@dataclass(frozen=True)
class Classifiers:
    """The experiment's `RealService`. A picture's cost is measured once, so every policy gets the same CPU."""

    model: Path
    pictures: list[bytes]
    picture_cpu_s: float
    shares: dict[Name, float]

    @classmethod
    def sized_for(cls, plant: Plant, model: Path, logs: Path | None) -> "Classifiers":
        pictures = [draw_picture(seed) for seed in range(_PICTURES)]
        with children(logs) as group:
            server = Server(group, model, "sizing", "http", free_port())
            server.warm_up(pictures[0])
            cpu_s = statistics.median(map(server.cpu_s, pictures))
        shares = {name: cpu_s * plant.capacity_per_s(name) for name, site in plant.sites.items() if site.workers}
        return cls(model, pictures, cpu_s, shares)

    @property
    def description(self) -> str:
        size_kb = statistics.fmean(map(len, self.pictures)) / 1000
        shares = ", ".join(f"{name} {share:.2f}" for name, share in self.shares.items())
        return (
            f"Each site ran ResNet-18 under MLServer, on JPEGs of {size_kb:.0f} kB that took "
            f"{1000 * self.picture_cpu_s:.0f} ms of CPU each. The sites' shares of a core were: {shares}."
        )

    def start(self, group: Children, layout: Layout) -> None:
        servers = {
            name: Server(group, self.model, name.id, layout.protocol, layout.ports[name].service)
            for name in self.shares
        }
        for server in servers.values():
            server.warm_up(self.pictures[0])
        limits = (f"{server.pid}:{self.shares[name]}" for name, server in servers.items())
        group.start("CPU throttle", [sys.executable, throttle.__file__, *limits], may_end=True)

    def aim(self, job: Job) -> Job:
        return msgspec.structs.replace(
            job,
            sites=[msgspec.structs.replace(site, url=site.url.rstrip("/") + PATHS[job.protocol]) for site in job.sites],
            method="POST",
            headers=_JSON if job.protocol == "http" else {},
            bodies=[request_body(jpeg, job.protocol) for jpeg in self.pictures],
            mix=None,
        )
