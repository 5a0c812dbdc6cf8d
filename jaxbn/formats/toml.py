"""Reading our TOML files, and checking their keys."""

import tomllib
from collections.abc import Sequence
from typing import Any

from jaxbn.core.errors import JaxbnError, check_choice, listed, quoted


def parse_toml(text: str, version: int) -> dict[str, Any]:
    """A file with no `version` key has version 1."""
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        is_escape = "\\" in text and ("\\" in str(error) or "hex" in str(error))
        hint = " Put a Windows path in single quotes." if is_escape else ""
        raise JaxbnError(f"This is not valid TOML: {error}.{hint}") from None
    check_version(content.get("version", 1), version)
    return content


def check_version(found: object, version: int) -> None:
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
