"""The one place where a user's file becomes text."""

import codecs
import contextlib
import gzip
import io
import os
import re
import zlib

from jaxbn.core.errors import JaxbnError
from jaxbn.formats.limits import MAX_FILE_BYTES

_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", re.IGNORECASE)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_GZIP_MAGIC = b"\x1f\x8b"
_BYTE_ORDER_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: str | os.PathLike[str]) -> str:
    """A file's text with `\\n` line ends, whatever its encoding, and gzipped or not."""
    text = _decode(_read_bytes(path), path)
    if "\0" in text:
        hint = " Save a spreadsheet as CSV." if text.startswith("PK") else ""
        raise JaxbnError(f"{path}: this is a binary file, not text.{hint}")
    # Old DOS editors end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a").lstrip("\ufeff")


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            is_gzip = file.peek(2).startswith(_GZIP_MAGIC)
            return _read_within_limit(gzip.GzipFile(fileobj=file) if is_gzip else file, path)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise JaxbnError(f"{path}: the gzip data is damaged or cut short ({error}).") from None
    except OSError as error:
        raise JaxbnError(f"{path}: cannot be read ({error.strerror}).") from None


def _read_within_limit(stream: io.BufferedIOBase, path: str | os.PathLike[str]) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(2**22):
        size += len(piece)
        if size > MAX_FILE_BYTES:
            raise JaxbnError(f"{path}: the file is over the limit of {MAX_FILE_BYTES >> 20} MiB.")
        pieces.append(piece)
    return b"".join(pieces)


def _decode(data: bytes, path: str | os.PathLike[str]) -> str:
    encoding = _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise JaxbnError(f"{path}: byte {error.start} is not valid {encoding}.") from None
    # UTF-8 with a stray byte in it: only that byte is in another encoding.
    mostly = data.decode("utf-8", "surrogateescape")
    strays = len(mostly) - len(data.decode("utf-8", "ignore"))
    if strays <= len(data) - len(mostly):
        return _STRAY_BYTE.sub(
            lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), mostly
        )
    declared = _XML_ENCODING.match(data)
    for encoding in (declared[1].decode() if declared else "cp1252", "cp1252"):
        with contextlib.suppress(UnicodeError, LookupError):
            return data.decode(encoding)
    return data.decode("latin-1")  # it also has the five bytes that Windows-1252 leaves out


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark: every format starts with ASCII, so every other byte is zero.
    even, odd = data[0:4:2], data[1:4:2]
    if odd == b"\0\0" and all(even):
        return "utf-16-le"
    if even == b"\0\0" and all(odd):
        return "utf-16-be"
    return None
