"""Reading small text files, with a limit on their size."""

import codecs
import io
import re
from pathlib import Path

from mpirecon.errors import InputError


def read_limited(path: Path, limit: int, remedy: str) -> bytes:
    """Read a file of at most `limit` bytes. `remedy` ends the message about a larger one."""
    content = bytearray()
    try:
        with path.open("rb") as file:  # in blocks, since read(limit) would allocate all of that
            while len(content) <= limit and (block := file.read(io.DEFAULT_BUFFER_SIZE)):
                content += block
    except OSError as error:
        advice = "ask for access" if isinstance(error, PermissionError) else "check the path"
        raise InputError(f"{path}: cannot be read ({error.strerror}); {advice}") from None
    if len(content) > limit:
        raise InputError(f"{path}: over the limit of {limit} bytes; {remedy}")
    return bytes(content)


def decode_export(content: bytes) -> str:
    """Decode a table that a spreadsheet or an instrument saved, without Excel's `sep=` hint.

    The encoding is UTF-16 after a byte order mark, else UTF-8, else Windows-1252, which is that
    of Excel's plain CSV in western Europe and America.
    """
    is_utf_16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf_16 else "utf-8-sig")
    except UnicodeError:
        text = content.decode("cp1252", "replace")
    return re.sub(r'\A"?sep=."?', "", text)
