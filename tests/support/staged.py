"""The real HTTP server, store and history, in front of a fleet in memory that runs only when told to."""

import time
from contextlib import contextmanager
from dataclasses import replace

import httpx
from click.testing import CliRunner

from edgesteer_common.cli.entry import main
from edgesteer_controller.live.daemon import Controller
from edgesteer_controller.live.history.archive import Archive
from edgesteer_controller.live.history.sample import Sample
from edgesteer_controller.web.server import serving
from tests.support.basics import free_port
from tests.support.virtual import World

HOT_SPOT = {"north": 130, "east": 60, "south": 30, "west": 20}


class Staged(Controller):
    """Each site can serve 100 requests a second. `shown_as` gives sites or the service other names in the views."""

    def __init__(self, folder, rates=HOT_SPOT, shown_as=None, **settings):
        self.world, self.folder, self.shown_as = World(), folder, shown_as or {}
        for name, rate in rates.items():
            self.world.add_site(name, rate)
        address = f"127.0.0.1:{free_port()}"
        self.url = f"http://{address}"
        self.virtual = self.world.add_controller(state_dir=str(folder), http=address, **settings)
        super().__init__(self.virtual.settings)
        self._core = self.virtual.core
        self.compiled = self.session.connected = True
        self.frozen_for_s = 0.0

    @property
    def ticked_at(self):
        return time.monotonic() - self.frozen_for_s

    @ticked_at.setter
    def ticked_at(self, _):
        pass

    @property
    def token(self):
        return (self.folder / "token").read_text().strip()

    def advance(self, slots):
        self.world.run(slots * self.settings.slot)
        self.slots += slots
        views = [loop.view for loop in self._core.services.values() if loop.view]
        self.views = [replace(self._renamed(view), sites=list(map(self._renamed, view.sites))) for view in views]
        return self

    def record(self, slots):
        """Run, and write a history that ends now."""
        archive, start = Archive(self.folder), time.time() - slots
        for slot in range(slots):
            for view in self.advance(1).views:
                archive.add(view.id, Sample.of(view), start + slot)
        archive.close()
        return self

    @contextmanager
    def served(self):
        # No connection is kept: the server closes an idle one after 5 s, maybe just as the client uses it again.
        options = {"trust_env": False, "timeout": 60, "limits": httpx.Limits(max_keepalive_connections=0)}
        with serving(self), httpx.Client(base_url=self.url, **options) as self.http:
            yield self

    def state(self):
        return self.http.get("/api/state").json()

    def post(self, action, **order):
        return self.http.post(f"/api/{action}", json=order, headers={"authorization": f"Bearer {self.token}"})

    def command(self, *arguments):
        where = ["--url", self.url, "--token-file", str(self.folder / "token")]
        return CliRunner().invoke(main, [*map(str, arguments), *where], catch_exceptions=False)

    def _renamed(self, view):
        return replace(view, name=self.shown_as.get(view.name, view.name))
