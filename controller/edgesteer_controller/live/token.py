"""The token that every change needs. The controller and the commands look for it in the same places."""

import re
from pathlib import Path

from edgesteer_common.config.broker import read_secret
from edgesteer_common.errors import UserError

VARIABLE = "EDGESTEER_TOKEN"


def given_token(token_file: Path | None) -> str | None:
    """From the file if one is named, else from the environment."""
    token = read_secret(token_file, VARIABLE)
    if token is not None and not re.fullmatch(r"[!-~]+", token := token.strip()):
        raise UserError(
            f"{token_file or VARIABLE}: this is no token. Write one word of ASCII letters, digits and punctuation."
        )
    return token


def made_token_file(state_dir: Path) -> Path:
    """Where a controller that is given no token keeps its own."""
    return state_dir / "token"
