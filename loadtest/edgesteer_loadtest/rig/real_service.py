"""The plug point for a real service, which a run starts at every site in place of the stand-ins."""

from typing import Protocol

from edgesteer_loadtest.load.job import Job
from edgesteer_loadtest.rig.layout import Layout
from edgesteer_loadtest.rig.processes import Children


class RealService(Protocol):
    @property
    def description(self) -> str:
        """A sentence or two for the report."""

    def start(self, group: Children, layout: Layout) -> None:
        """Return once it answers in `layout.protocol` at the `service` port of every site."""

    def aim(self, job: Job) -> Job:
        """The same load, with requests that this service understands."""
