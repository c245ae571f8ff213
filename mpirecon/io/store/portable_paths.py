"""Paths in saved files that still lead somewhere after a study's folder has moved."""

import contextlib
import os
from pathlib import Path

from mpirecon.errors import InputError
from mpirecon.io.store.checksums import sha256


def portable_path(file: str | Path, folder: Path) -> str:
    """Return the path by which a file in `folder` should name `file`, with forward slashes.

    One below `folder` or its parent is taken to move with it, and gets a relative path.
    """
    target, folder = Path(os.path.abspath(file)), Path(os.path.abspath(folder))
    if target.is_relative_to(folder):
        return target.relative_to(folder).as_posix()
    parent = folder.parent
    if parent != parent.parent and target.is_relative_to(parent) and not folder.is_symlink():
        return f"../{target.relative_to(parent).as_posix()}"
    return target.as_posix()


def relocated(path: str, checksum: str | None, folder: Path) -> str:
    """Return `path` or, if it is gone, a file near `folder` with the same name and checksum."""
    if checksum is None or os.path.exists(path):
        return path
    parts, folder = path.replace("\\", "/").split("/"), Path(os.path.abspath(folder))
    for base in (folder, *folder.parents):
        for start in reversed(range(1, len(parts))):
            with contextlib.suppress(InputError):
                if (
                    os.path.isfile(file := base.joinpath(*parts[start:]))
                    and sha256(file) == checksum
                ):
                    return str(file)
    return path
