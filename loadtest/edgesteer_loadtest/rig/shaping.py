"""Bandwidth that the Linux kernel enforces, in a network namespace that this process has to itself.

Every link is still a relay, which adds the delay. So a packet crosses loopback twice, and `tc` holds it to a rate each
time: before the relay to the link's bandwidth and the sender's uplink, and after it to the receiver's uplink.
"""

import ctypes
import itertools
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_common.runtime.programs import require_program
from edgesteer_loadtest.plant import Plant
from edgesteer_loadtest.rig.floor import LinkSpec

_CLONE_NEWUSER, _CLONE_NEWNET = 0x10000000, 0x40000000
_ENDLESS_BPS = 100e9
_LEAST_BPS = 1000
_FRAME_BYTES = 1514
# The kernel shapes whole batches of segments. Loopback's 64 kB would let a third of a picture pass in no time.
_BATCH_BYTES = 2**13
# A class may catch up on this much time, so that a late timer costs no bandwidth.
_BURST_S = 0.002


class Shaper:
    """Making one moves this thread, and every process that it starts from then on, off the host's network for good.

    That comes first, so no rule can ever reach the host's own loopback. Without root it needs a user namespace too,
    which Linux gives only to a process that has no other threads yet. NumPy starts some when it is imported.
    """

    def __init__(self) -> None:
        if sys.platform != "linux":
            raise UserError("kernel-shaped links need Linux. Run this there, or use --links relay.")
        self._tc, ip = require_program("tc"), require_program("ip")
        _leave_host_network()
        _run(ip, [f"link set lo up mtu 1500 gso_max_size {_BATCH_BYTES}"])
        self._numbers = itertools.count(1)
        _run(self._tc, ["qdisc add dev lo root handle 1: htb"])

    def clear(self) -> None:
        """Forget the links of earlier runs."""
        self._numbers = itertools.count(1)
        _run(self._tc, ["qdisc del dev lo root", "qdisc add dev lo root handle 1: htb"])

    def shape(self, plant: Plant, links: Sequence[LinkSpec]) -> None:
        _run(self._tc, list(self._rules(plant, links)))

    def _rules(self, plant: Plant, links: Sequence[LinkSpec]) -> Iterator[str]:
        sends, receives, ways = {}, {}, {}
        for name, site in plant.sites.items():
            uplink_bps = site.uplink or _ENDLESS_BPS
            sends[name], receives[name] = self._new_class(), self._new_class()
            yield _class(sends[name], "1:", uplink_bps, uplink_bps)
            yield _class(receives[name], "1:", uplink_bps, uplink_bps)
            # A way is promised next to nothing, and borrows the rest from the uplink, in turns with its siblings.
            for other in plant.sites.keys() - {name}:
                ways[name, other] = way = self._new_class()
                yield _class(way, sends[name], _LEAST_BPS, plant.bandwidth_bps(name, other) or uplink_bps)
        for link in links:
            source, target, host = Name(link.source), Name(link.target), link.from_host
            yield _filter(f"match ip dport {link.port} 0xffff", ways[source, target])
            yield _filter(f"match ip src {host} match ip dport {link.target_port} 0xffff", receives[target])
            yield _filter(f"match ip dst {host} match ip sport {link.target_port} 0xffff", ways[target, source])
            yield _filter(f"match ip sport {link.port} 0xffff", receives[source])

    def _new_class(self) -> str:
        return f"1:{next(self._numbers):x}"


def _class(name: str, parent: str, rate_bps: float, ceiling_bps: float) -> str:
    burst, ceiling_burst = (max(_FRAME_BYTES, round(bps / 8 * _BURST_S)) for bps in (rate_bps, ceiling_bps))
    return (
        f"class add dev lo parent {parent} classid {name} htb quantum {_BATCH_BYTES} "
        f"rate {rate_bps:.0f}bit burst {burst} ceil {ceiling_bps:.0f}bit cburst {ceiling_burst}"
    )


def _filter(matches: str, into: str) -> str:
    return f"filter add dev lo parent 1: protocol ip prio 1 u32 {matches} flowid {into}"


def _leave_host_network() -> None:
    unshare = ctypes.CDLL(None, use_errno=True).unshare
    user, group = os.geteuid(), os.getegid()
    if unshare(_CLONE_NEWNET) == 0:
        return
    try:
        if unshare(_CLONE_NEWUSER | _CLONE_NEWNET):
            raise OSError(number := ctypes.get_errno(), os.strerror(number))
        for name, text in (("setgroups", "deny"), ("uid_map", f"0 {user} 1"), ("gid_map", f"0 {group} 1")):
            Path("/proc/self", name).write_text(text)
    except OSError as error:
        raise UserError(
            f"cannot make a network namespace for kernel-shaped links: {error.strerror}. "
            "Run this as root, or use --links relay."
        ) from None


def _run(program: str, commands: list[str]) -> None:
    done = subprocess.run([program, "-batch", "-"], input="\n".join(commands), capture_output=True, text=True)
    if done.returncode:
        said = " ".join(done.stderr.split())
        raise UserError(
            f"{program} cannot shape the links: {said}. It needs Linux's htb and u32, or use --links relay."
        )
