"""The report and the exports that lie beside an image under its name, such as a.nii for a.mdf."""

import gzip
import os
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from mpirecon.commands.export import KINDS, SUFFIXES
from mpirecon.errors import InputError, OutputError
from mpirecon.io.formats import exports
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.image_file import read_image, read_record
from mpirecon.io.store.atomic import Outputs

_BLOCK_BYTES = 2**20


@dataclass(frozen=True)
class DerivedFiles:
    """The files that share an image's stem.

    own: unedited renderings of the whole image. others: the rest, which are left alone.
    """

    own: list[Path]
    others: list[Path]


def files_with_stem(image: Path) -> list[Path]:
    """List the existing files that have the image's stem and the ending of an export."""
    paths = (image.parent / f"{image.stem}{suffix}" for suffix in SUFFIXES)
    return [path for path in paths if os.path.isfile(path)]


def derived_files(image: Path) -> DerivedFiles:
    """Sort the files beside `image` by whether they were made from it. Call before replacing it."""
    found = DerivedFiles([], [])
    for path in files_with_stem(image):
        kind = KINDS.get(path.suffix)
        is_own = kind.matches(path) if kind else _is_export_of(path, image)
        (found.own if is_own else found.others).append(path)
    return found


def _is_export_of(path: Path, image: Path) -> bool:
    """Whether exporting `image` again gives the content of `path`.

    The header cannot tell, since labels drawn on an export inherit it.
    """
    try:
        with Outputs([path]) as trial, open_file(image) as file:
            exports.export(trial, path, read_image(file), read_record(file).header)
            is_same = _same_content(path, trial.draft(path))
            trial.drop(path)
        return is_same
    except (InputError, OutputError):
        return False


def _same_content(first: Path, second: Path) -> bool:
    def opened(path: Path) -> IO[bytes] | gzip.GzipFile:
        return gzip.open(path) if path.suffix == ".gz" else path.open("rb")

    try:
        with opened(first) as ours, opened(second) as theirs:
            while (block := ours.read(_BLOCK_BYTES)) == theirs.read(_BLOCK_BYTES):
                if not block:
                    return True
    except Exception:  # gzip and zlib each have their own for a damaged file
        return False
    return False
