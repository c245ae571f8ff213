"""A mark in a PNG, GIF or HTML file that says what it is and that nobody has edited it.

The mark is a comment before the format's closing bytes. It holds a checksum of the rest, since
editors carry comments over into the files that they save.
"""

import hashlib
import re
import struct
import zlib
from collections.abc import Callable
from pathlib import Path

PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
BROKEN = "edited"
_SEAL = re.compile(rb"mpirecon ([a-z' ]+), SHA-256 [0-9a-f]{64}")


def _png_text(text: bytes) -> bytes:
    chunk = b"tEXtSoftware\0" + text
    return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))


_FORMATS: dict[bytes, tuple[int, Callable[[bytes], bytes]]] = {
    PNG_SIGNATURE: (12, _png_text),
    b"GIF89a": (1, lambda text: b"\x21\xfe" + bytes([len(text)]) + text + b"\0"),
    b"<!doctype html>": (0, lambda text: b"\n<!-- " + text + b" -->\n"),
}
"""By a format's first bytes: the length of its closing bytes, and its form of a comment."""


def sealed(content: bytes, kind: str) -> bytes:
    """Insert the seal for `kind`, a few lower-case words. Other formats are returned unchanged."""
    for start, (closing, comment) in _FORMATS.items():
        if content.startswith(start):
            text = f"mpirecon {kind}, SHA-256 {hashlib.sha256(content).hexdigest()}"
            end = len(content) - closing
            return content[:end] + comment(text.encode()) + content[end:]
    return content


def read_seal(path: Path) -> str | None:
    """Return the kind that the file was sealed as, `BROKEN` if it has changed, or else None."""
    for start, (closing, comment) in _FORMATS.items():
        with path.open("rb") as file:
            content = start + file.read() if file.read(len(start)) == start else b""
        if seals := list(_SEAL.finditer(content)):
            kind, end = seals[-1][1].decode(), len(content) - closing
            original = content[: end - len(comment(seals[-1][0]))] + content[end:]
            return kind if sealed(original, kind) == content else BROKEN
    return None
