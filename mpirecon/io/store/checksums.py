"""Checksums of input files."""

import hashlib
import time
from functools import lru_cache
from pathlib import Path

from mpirecon.errors import InputError

SETTLED_SECONDS = 3  # a file system may give the same time to changes that lie 2 s apart


def sha256(path: Path) -> str:
    """Hash a file. An unchanged one is read only once, since a batch asks often."""
    try:
        status = path.stat()
        stamp = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        is_settled = time.time() - max(status.st_mtime, status.st_ctime) > SETTLED_SECONDS
        return (_read if is_settled else _read.__wrapped__)(path, stamp)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None


@lru_cache(maxsize=256)
def _read(path: Path, _stamp: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
