"""A request that the controller will not carry out."""

from collections.abc import Mapping

from fastapi import HTTPException

from edgesteer_common.config.settings import suggestion
from edgesteer_common.names import name_id

_MAX_CHOICES = 30


class Refusal(HTTPException):
    """The message, which says why and what to do, is the answer's `detail`."""


def find(kind: str, name: str, known: Mapping[str, str]) -> str:
    """The id of the site or service that a user names. `known` has the names by id."""
    if (wanted := name_id(name)) in known:
        return wanted
    if name in known:
        return name
    names = sorted(known.values())
    fix = suggestion(name, names) if names else "none has reported yet"
    if fix.startswith("use one of") and len(names) > _MAX_CHOICES:
        fix = "`edgesteer status` lists them"
    raise Refusal(404, f"there is no {kind} {name!r}: {fix}")
