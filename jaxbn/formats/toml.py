"""Reading our TOML files, and checking their keys."""

import re
import tomllib
from collections.abc import Sequence
from typing import Any

from jaxbn.core.errors import JaxbnError, check_choice, listed, quoted


def parse_toml(text: str, version: int) -> dict[str, Any]:
    """A file with no `version` key has version 1."""
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise JaxbnError(f"This is not valid TOML: {error}.{_line_at(text, error)}") from None
    check_version(content.get("version", 1), version)
    return content


def _line_at(text: str, error: Exception) -> str:
    """Quoted with escapes, since the fault may be a character that cannot be seen."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    hint = " Put a Windows path in single quotes." if "\\" in line else ""
    return f" The line is {quoted(line)}.{hint}" if line else ""


def check_version(found: object, version: int) -> None:
    if not isinstance(found, int):
        raise JaxbnError(f"version must be a whole number, with no quotes, not {quoted(found)}.")
    if found != version:
        raise JaxbnError(
            f"This file has version {quoted(found)}, and this jaxbn reads version {version}."
        )


def checked_keys(
    section: object, title: str, allowed: Sequence[str], required: Sequence[str] = ()
) -> dict[str, Any]:
    if not isinstance(section, dict):
        raise JaxbnError(f"{title} must be a table of keys, not {quoted(section)}.")
    for name in section:
        check_choice(f"key of {title} named", name, allowed)
    if absent := [name for name in required if name not in section]:
        raise JaxbnError(f"{listed(absent)} must be given in {title}.")
    return section
