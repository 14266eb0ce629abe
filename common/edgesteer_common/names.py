"""Names of sites and services, and the ids that stand for them in topics, proxy configs and file names."""

import hashlib
import re
import unicodedata
from functools import lru_cache
from typing import Self

MAX_NAME_LENGTH = 64
_MAX_ID_LENGTH = 48
ID_PATTERN = rf"\A[a-z0-9_-]{{1,{_MAX_ID_LENGTH}}}\Z"


class Name(str):
    """What a user calls a site or a service: any printable text. Letter case does not tell two names apart."""

    @classmethod
    def parse(cls, value: object) -> Self:
        if not isinstance(value, str):
            raise ValueError('write the name in quotes, such as "north"')
        name = unicodedata.normalize("NFC", value.replace("\xa0", " ").strip())
        if not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable():
            raise ValueError(f"use 1 to {MAX_NAME_LENGTH} printable characters on one line")
        return cls(name)

    @property
    def id(self) -> str:
        return name_id(self)


@lru_cache(maxsize=4096)
def name_id(name: str) -> str:
    """A token of `a-z0-9_-` that is the same for equal names and differs for others: `Plant 2` is `plant_202`."""
    folded = unicodedata.normalize("NFC", name.strip().casefold())
    token = re.sub(r"[^a-z0-9-]", lambda match: "".join(f"_{byte:02x}" for byte in match[0].encode()), folded)
    if len(token) <= _MAX_ID_LENGTH:
        return token
    return f"{token[:24]}__{hashlib.sha256(folded.encode()).hexdigest()[:20]}"
