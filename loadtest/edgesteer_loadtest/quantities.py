"""Sizes and bandwidths, as a plant file writes them. Each `parse` raises `ValueError` with the fix."""

import re
from typing import Self

from edgesteer_common.config.values import parse_number

MAX_BODY_BYTES = 16 * 2**20
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_AMOUNT = r"([0-9][0-9.,]*(?:e[+-]?[0-9]+)?)\s*([kmg]i?|)"


class ByteCount(int):
    """Bytes, written as `200kB`, `1.5MB` or `64KiB`. A bare number is bytes."""

    @classmethod
    def parse(cls, value: object) -> Self:
        match = re.fullmatch(_AMOUNT + r"(?:b|bytes?)?", str(value).strip().lower())
        if not match or (count := parse_number(match[1]) * _PREFIXES[match[2]]) > MAX_BODY_BYTES:
            raise ValueError(f'write a size of up to {MAX_BODY_BYTES >> 20}MiB, such as "200kB" or "1.5MB"')
        return cls(round(count))


class BitRate(float):
    """Bits a second, written as `16Mbit/s` or `16Mbps`. Bytes are refused, since `MB/s` and `Mb/s` look alike."""

    @classmethod
    def parse(cls, value: object) -> Self:
        match = re.fullmatch(_AMOUNT + r"(?:bits?(?:/s)?|(bps))", text := str(value).strip(), re.IGNORECASE)
        if match and not text.endswith("Bps"):
            rate = parse_number(match[1]) * _PREFIXES[match[2].lower()]
            if 1e3 <= rate <= 1e12:
                return cls(rate)
        raise ValueError('write bits a second, from 1kbit/s to 1000Gbit/s, such as "16Mbit/s"')
