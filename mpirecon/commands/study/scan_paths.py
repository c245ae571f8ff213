"""Expanding paths, folders and globs to scans, and naming those uniquely."""

import glob
import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path, PurePath

from mpirecon.config.values import shown
from mpirecon.errors import InputError
from mpirecon.io.scans import is_scan_folder, scan_folders
from mpirecon.text import file_name

MDF_SUFFIX = re.compile(r"\.mdf$", re.IGNORECASE)


def absolute(text: str, folder: Path) -> Path:
    return Path(os.path.abspath(folder / os.path.expanduser(file_name(text))))


def expand(
    pattern: str,
    folder: Path,
    location: str,
    background: Path | None,
    skip_folder: Path | None,
    is_growing: bool = False,
) -> list[Path]:
    """Expand a path, folder or glob to absolute paths, skipping `background` and `skip_folder`.

    A path that does not exist stays in the list, to be reported with the other failures.
    """
    if re.fullmatch(r"'.+'", pattern) and not os.path.exists(absolute(pattern, folder)):
        pattern = pattern[1:-1]  # cmd.exe leaves single quotes in place
    path = absolute(pattern, folder)
    if os.path.isdir(path) and not is_scan_folder(path):
        found = _matches("*.mdf", path) + scan_folders(path)
    elif os.path.exists(path) or not glob.has_magic(pattern):
        return [path]
    else:
        found = _matches(os.path.expanduser(file_name(pattern)), folder)
    skipped = skip_folder and Path(os.path.abspath(skip_folder))
    found = [path for path in found if path != background]
    scans = [path for path in found if path.parent != skipped or path.is_dir()]
    if is_growing:
        if path == skipped:
            raise InputError(
                f"{location}: is also the output folder; choose another for the images"
            )
        return scans
    if not (found := scans or found):
        raise InputError(f"{location}: no scan matches {shown(pattern)}; check the path")
    return found


def stem(scan: Path) -> str:
    return scan.name if os.path.isdir(scan) else scan.stem


def distinguishing_parts(folders: Sequence[PurePath]) -> list[list[str]]:
    """Return each folder's parts after the common prefix.

    On Windows these may include the drive.
    """
    levels = zip(*(folder.parts for folder in folders), strict=False)
    shared = len([*itertools.takewhile(lambda names: len(set(names)) == 1, levels)])
    parts = [list(folder.parts[shared:]) for folder in folders]
    for own in filter(None, parts) if not shared else ():
        own[0] = re.sub(r"[\\/:?]+", "_", own[0]).strip("_")
    return parts


def _matches(pattern: str, folder: Path) -> list[Path]:
    names = glob.glob(MDF_SUFFIX.sub(".[mM][dD][fF]", pattern), root_dir=folder, recursive=True)
    paths = sorted(Path(os.path.abspath(folder / name)) for name in names)
    scans = {path for path in paths if is_scan_folder(path)}
    return [
        path
        for path in paths
        if path in scans or (path.is_file() and scans.isdisjoint(path.parents))
    ]
