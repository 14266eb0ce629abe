"""The links between sites. A transfer shares its link, the sender's uplink outward and the receiver's inward."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import msgspec

from edgesteer_loadtest.model.clock import EventClock, Then
from edgesteer_loadtest.model.sharing import FairShare, ResourcePath, SharedResource


class WaySpec(msgspec.Struct, frozen=True):
    """One direction of a link."""

    source: str
    target: str
    delay_s: float
    bandwidth_bps: float | None


@dataclass(frozen=True)
class Way:
    """One direction between two sites. `path` is what limits its bandwidth, in bytes a second, and may be empty."""

    clock: EventClock
    share: FairShare
    delay_s: float
    path: ResourcePath

    def push(self, size: float, then: Then) -> None:
        """Call `then` when the last of `size` bytes has left."""
        if self.path and size:
            self.share.start(self.path, size, then)
        else:
            then()

    def carry(self, size: float, then: Then) -> None:
        """Call `then` when the last of `size` bytes has arrived."""
        self.push(size, lambda: self.clock.call_at(self.clock.time() + self.delay_s, then))

    def expected_s(self, size: float) -> float:
        """How long `carry` will take.

        Each transfer under way takes as many bytes as this one does, or ends first. Two transfers delay each other
        equally, so those still to come will on average take as much again.
        """
        return self.delay_s + max(
            (
                (size + 2 * sum(min(size, left) for _, left in self.share.tasks_on(resource))) / resource.rate
                for resource in self.path
            ),
            default=0,
        )


def make_ways(
    clock: EventClock, specs: Iterable[WaySpec], uplinks_bps: Mapping[str, float]
) -> dict[tuple[str, str], Way]:
    """By source and target."""
    share = FairShare(clock)
    outward, inward = ({site: SharedResource(bps / 8) for site, bps in uplinks_bps.items()} for _ in range(2))

    def way(spec: WaySpec) -> Way:
        link = SharedResource(spec.bandwidth_bps / 8) if spec.bandwidth_bps else None
        path = filter(None, (outward.get(spec.source), link, inward.get(spec.target)))
        return Way(clock, share, spec.delay_s, tuple(path) if spec.source != spec.target else ())

    return {(spec.source, spec.target): way(spec) for spec in specs}
