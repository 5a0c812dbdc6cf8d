"""`load`: from a path to a network."""

import os
import re
from typing import Any

from jaxbn.core.errors import JaxbnError, quoted
from jaxbn.formats.bif import read_bif
from jaxbn.formats.text import read_text
from jaxbn.formats.uai import read_uai


def load(path: str | os.PathLike[str]) -> Any:
    """Read a network from a BIF or UAI file, gzipped or not. Errors give the file and the line."""
    if not isinstance(path, str | os.PathLike):
        raise JaxbnError(f"load takes the path of a file, not {quoted(path)}.")
    text = read_text(path)
    if text.lstrip().startswith("<"):
        raise JaxbnError(f"{path}: this is XML, and only BIF text can be read.")
    if re.match(r"(?:\s++|#[^\n]*+)*+(?:BAYES|MARKOV)\b", text, re.IGNORECASE):
        return read_uai(text, os.fspath(path))
    return read_bif(text, os.fspath(path))
