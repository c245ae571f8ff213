"""Reading small text files, with a limit on their size."""

import codecs
import io
import re
from pathlib import Path

from mpirecon.errors import InputError

_STARTS = {
    "utf-32": rb"\xff\xfe\0\0|\0\0\xfe\xff",
    "utf-16-le": rb"\xff\xfe|[^\0]\0",
    "utf-16-be": rb"\xfe\xff|\0[^\0]",
}


def read_text(path: Path, limit: int, remedy: str) -> str:
    """Read text of at most `limit` bytes. `remedy` ends the message about a larger file.

    The encoding is UTF-16 or UTF-32 if the first bytes show that, else UTF-8, else Windows-1252,
    which is that of Excel's plain CSV in western Europe and America.
    """
    content = bytearray()
    try:
        with path.open("rb") as file:  # in blocks, since read(limit) would allocate all of that
            while len(content) <= limit and (block := file.read(io.DEFAULT_BUFFER_SIZE)):
                content += block
                if content.startswith(b"\x89HDF"):
                    raise InputError(f"{path}: this is an HDF5 file; a text file is needed here")
    except OSError as error:
        advice = "ask for access" if isinstance(error, PermissionError) else "check the path"
        raise InputError(f"{path}: cannot be read ({error.strerror}); {advice}") from None
    if len(content) > limit:
        raise InputError(f"{path}: over the limit of {limit} bytes; {remedy}")
    encoding = next((name for name, start in _STARTS.items() if re.match(start, content)), "utf-8")
    try:
        return content.decode(encoding).removeprefix("\ufeff")
    except UnicodeError:
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
