"""What HAProxy's `show fd` tells of the connections that devices and peers have to it."""

import re

_FRONT = re.compile(r"^.* back=0 .* fe=\S+-(?:devices|peers) .*$", re.MULTILINE)
_AT_WORK = re.compile(r"\.req\.state=(?!MSG_TUNNEL)|\.obuf=[1-9]|\.nbst=[1-9]|\.mbuf=\[\d+\.\.\d+\|\d+\],h=\[[1-9]")


def any_open(listing: str) -> bool:
    return bool(_FRONT.search(listing))


def any_at_work(listing: str) -> bool:
    """Whether one has a request, or bytes of an answer that are yet to be sent."""
    return any(map(_AT_WORK.search, _FRONT.findall(listing)))
