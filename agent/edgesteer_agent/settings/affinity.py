"""The settings for requests that belong to one site."""

import re
import string
from dataclasses import dataclass
from typing import Literal, Self
from urllib.parse import quote

_MAX_PATHS = 64
_MAX_PATH_LENGTH = 200


class LocalPaths(tuple[str, ...]):
    """Prefixes as they stand in a request: printable ASCII with no space. Any of its punctuation may be there."""

    @classmethod
    def parse(cls, value: object) -> Self:
        written = value if isinstance(value, list) else [value]
        if len(written) > _MAX_PATHS:
            raise ValueError(f"give at most {_MAX_PATHS} paths. Each stands for all that start with it")
        return cls(dict.fromkeys(map(_prefix, written)))


def _prefix(value: object) -> str:
    path = value.strip() if isinstance(value, str) else ""
    if not path.startswith("/") or not path.isprintable() or len(path) > _MAX_PATH_LENGTH:
        raise ValueError(f'write paths of up to {_MAX_PATH_LENGTH} characters that start with /, such as ["/metrics"]')
    if re.search(r"[?#]|\*$", path):
        raise ValueError(f"write only the start of a path, with no ?, # or closing *: {re.split('[?#*]', path)[0]!r}")
    return quote(path, safe=string.punctuation)


@dataclass(frozen=True)
class Sticky:
    """How a request names its session. `header` is in lower case, and has only letters, digits and _ . -"""

    by: Literal["cookie", "client", "header"]
    header: str = ""

    @classmethod
    def parse(cls, value: object) -> Self:
        word = value.strip().lower() if isinstance(value, str) else ""
        if word in ("cookie", "client"):
            return cls("cookie" if word == "cookie" else "client")
        match = re.fullmatch(r"header\s*:\s*([a-z0-9][a-z0-9_.-]{0,99})", word)
        if not match:
            raise ValueError('write "cookie", "client" or "header:NAME", with letters, digits and _ . - in the name')
        if match[1].startswith("x-edgesteer-"):
            raise ValueError("the proxies keep those headers to themselves. Name one that devices send")
        return cls("header", match[1])

    def __str__(self) -> str:
        return f"header:{self.header}" if self.header else self.by
