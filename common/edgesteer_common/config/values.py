"""Setting values that are written as text: addresses, durations and rates.

Each `parse` raises `ValueError` with the fix; the settings reader adds the file, the key and the value.
"""

import ipaddress
import math
import re
from functools import lru_cache
from typing import Self

_SECONDS = {
    "ms": 0.001,
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
    **dict.fromkeys(("week", "weeks"), 7 * 86400.0),
    **dict.fromkeys(("month", "months"), 30 * 86400.0),
}
_HOST = re.compile(r"[a-z0-9_]([a-z0-9_-]{0,62})(\.[a-z0-9_][a-z0-9_-]{0,62})*\.?")


def parse_number(text: str) -> float:
    """A finite number with a decimal point or a decimal comma. `1,000` could be either, and is refused."""
    text = text.strip()
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        raise ValueError(f"{text} is ambiguous: write {text.replace(',', '')} or {text.replace(',', '.')}")
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError("write a plain number, such as 2.5")
    return number


def parse_host(text: str) -> str:
    """A host name or an IP address, in lower case and without brackets."""
    host = text.strip().lower().removeprefix("[").removesuffix("]")
    try:
        if ":" in host and "%" not in host:
            return str(ipaddress.IPv6Address(host))
        host = host.encode("idna").decode()
    except ValueError:
        host = ""
    if len(host) > 253 or not _HOST.fullmatch(host):
        raise ValueError('write a host name or an IP address, such as "north.example"')
    return host


@lru_cache(maxsize=1024)
def is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


class Address(str):
    """`host:port`, holding nothing that a config file or a socket command could misread."""

    @classmethod
    def parse(cls, value: object) -> Self:
        fix = 'write host:port with a port from 1 to 65535, such as "127.0.0.1:8101" or "[::1]:8101"'
        match = re.fullmatch(r"(\[[^\]]+\]|[^:]+):([0-9]{1,5})", value.strip()) if isinstance(value, str) else None
        if not match or not 0 < int(match[2]) < 65536:
            raise ValueError(fix)
        try:
            return cls.of(parse_host(match[1]), int(match[2]))
        except ValueError:
            raise ValueError(fix) from None

    @classmethod
    def of(cls, host: str, port: int) -> Self:
        return cls(f"[{host}]:{port}" if ":" in host else f"{host}:{port}")

    @property
    def host(self) -> str:
        return self.rpartition(":")[0].strip("[]")

    @property
    def port(self) -> int:
        return int(self.rpartition(":")[2])


class Duration(float):
    """Seconds, written as `500ms`, `30s`, `5min`, `1h`, `1day` or `1month` (30 days). A bare number is seconds."""

    @classmethod
    def parse(cls, value: object) -> Self:
        match = re.fullmatch(r"([0-9.,]*)\s*([a-z]*)", str(value).strip().lower())
        if not match or not match[0] or (match[2] or "s") not in _SECONDS:
            raise ValueError('write a number and a unit, such as "500ms", "30s", "5min", "1h", "1day" or "1month"')
        return cls(parse_number(match[1] or "1") * _SECONDS[match[2] or "s"])


class Rate(float):
    """An amount per second, written as `25/s`, `900/h`, `5000/day` or `1e6/month`. `span_s` is the unit's length."""

    span_s: float = 1.0

    @classmethod
    def parse(cls, value: object) -> Self:
        amount, _, unit = str(value).partition("/")
        fix = 'write an amount of 0 or more and a span, such as "25/s", "900/h", "5000/day" or "1e6/month"'
        try:
            span_s = Duration.parse(unit)
        except ValueError:
            raise ValueError(fix) from None
        if span_s < 0.001 or not 0 <= (number := parse_number(amount)) <= 1e18:
            raise ValueError(fix)
        return cls.of(number / span_s, span_s)

    @classmethod
    def of(cls, per_s: float, span_s: float) -> Self:
        rate = cls(per_s)
        rate.span_s = span_s
        return rate
