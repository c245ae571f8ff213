"""The report and the exports that lie beside an image under its name, such as a.nii for a.mdf."""

import gzip
import hashlib
import os
import zlib
from contextlib import suppress
from pathlib import Path

from mpirecon.commands.export import KINDS, SUFFIXES
from mpirecon.errors import InputError, OutputError
from mpirecon.io.formats import exports
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.image_file import read_image, read_record
from mpirecon.io.store.atomic import Outputs


def files_with_stem(image: Path) -> list[Path]:
    """List the existing files that have the image's stem and the ending of an export."""
    paths = (image.parent / f"{image.stem}{suffix}" for suffix in SUFFIXES)
    return [path for path in paths if os.path.isfile(path)]


def is_made_from(path: Path, image: Path) -> bool:
    """Whether `path` is an unedited rendering of the whole `image`.

    An export bears no seal, and labels drawn on one inherit its header. So it is made again.
    """
    if path.suffix in KINDS:
        return KINDS[path.suffix].matches(path)
    with suppress(InputError, OutputError, OSError, EOFError, zlib.error), open_file(image) as file:
        with Outputs([path]) as trial:
            exports.export(trial, path, read_image(file), read_record(file).header)
            is_same = _checksum(path) == _checksum(trial.draft(path))
            trial.drop(path)
        return is_same
    return False


def _checksum(path: Path) -> bytes:
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
