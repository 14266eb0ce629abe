"""The examples in the docs, so that tests run them as they are written."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.MULTILINE | re.DOTALL)


def replaced(text, replacements):
    for old, new in replacements.items():
        assert old in text, f"{old!r} is not in {text}"
        text = text.replace(old, str(new))
    return text
