"""Which existing files an output may replace.

A file that the user names is replaced unless it may hold measured data. A file whose name a
command derives by itself is replaced only if it is known to be our own output of the same kind.
"""

import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mpirecon.errors import InputError
from mpirecon.io.formats.bruker.folder import is_scan_data
from mpirecon.io.formats.hdf5 import MDF_SUFFIXES, has_hdf5_signature, open_file
from mpirecon.io.store.seals import PNG_SIGNATURE, read_seal

_OWN_MARKS = ("reconstruction/_provenance/version", "provenance/version", "_provenance/version")
_TRACER_ENDINGS = (".yaml", ".yml")
_HEAD_BYTES = 4096


@dataclass(frozen=True)
class OutputKind:
    """A type of output file.

    `name` appears in messages and seals. `recognises` identifies our files of this type that bear
    no seal.
    """

    name: str
    recognises: Callable[[Path], bool] = lambda path: False

    def matches(self, path: Path) -> bool:
        try:
            if not os.path.isfile(path):
                return False
            seal = read_seal(path)
            return self.recognises(path) if seal is None else seal == self.name
        except (InputError, OSError):
            return False

    def may_replace(self, path: Path) -> bool:
        is_empty = os.path.isfile(path) and not os.path.getsize(path)
        return not os.path.lexists(path) or is_empty or self.matches(path)


def picture_beside(output: Path, kind: OutputKind) -> Path:
    """Name an output's picture: iron.png for iron.mdf, or iron.mdf.png if that name is taken."""
    usual = usual_picture(output)
    return usual if kind.may_replace(usual) else output.parent / f"{output.name}.png"


def usual_picture(output: Path) -> Path:
    is_ending = output.suffix.lower() in (*MDF_SUFFIXES, *_TRACER_ENDINGS)
    return output.parent / f"{output.stem if is_ending else output.name}.png"


def why_kept(path: Path) -> str | None:
    """Return why `path` must not be overwritten, as it may hold measured data; else None.

    An HDF5 file is replaced only if it is known to be our own output or a simulation.
    """
    if is_scan_data(path):
        return "is part of a Bruker scan and would be lost"
    try:
        if not has_hdf5_signature(path):
            return None
        with open_file(path) as file:
            if file.unclosed:
                return "may still be open in another program, so it is kept"
            if "measurement" in file or "calibration" in file:
                simulated = file.flag(file.first("experiment/isSimulation", "study/simulation"))
                return None if simulated else "is a measured scan and would be lost"
            if any(name in file for name in _OWN_MARKS):
                return None
    except FileNotFoundError:
        return None
    except (InputError, OSError):
        return "cannot be examined and may hold measured data, so it is kept"
    return "is an HDF5 file that mpirecon did not write and would be lost"


def _holds(names: tuple[str, ...], path: Path) -> bool:
    with open_file(path) as file:
        return "measurement" not in file and all(name in file for name in names)


IMAGE = OutputKind("image", partial(_holds, ("reconstruction/_provenance/version",)))
TRUTH = OutputKind("ground truth", partial(_holds, ("concentration", "_provenance/version")))
STAGE = OutputKind("stage's file", partial(_holds, ("stage", "provenance/version")))

# Release 0.2 sealed nothing. Its files are known by their encoding and by what lies beside them.


def _head(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(_HEAD_BYTES)


def is_released_figure(path: Path) -> bool:
    """Whether matplotlib saved it at 110 dots per inch, which is 4331 per metre."""
    head = _head(path)
    resolution = b"pHYs" + (4331).to_bytes(4, "big") * 2
    return head.startswith(PNG_SIGNATURE) and b"Software\0Matplotlib" in head and resolution in head


def _is_released_picture(path: Path) -> bool:
    """Whether it is bare RGB at zlib's level 3 with a white top row, beside an image of 0.2."""
    head = _head(path)
    if head[:8] != PNG_SIGNATURE or head[24:26] != b"\x08\x02" or head[37:43] != b"IDAT\x78\x5e":
        return False
    width = int.from_bytes(head[16:20], "big")
    try:
        first_row = zlib.decompressobj().decompress(head[41:], 1 + 3 * width)
    except zlib.error:
        return False
    is_white = first_row[1:4] == b"\xff" * 3 and set(first_row[4:]) in ({0}, {255})
    images = (path.parent / (path.stem + ending) for ending in ("", *MDF_SUFFIXES))
    return is_white and any(map(_is_released_image, images))


def _is_released_image(path: Path) -> bool:
    """Whether release 0.2 wrote this image. Later ones record their code, and seal the picture."""
    return IMAGE.matches(path) and not _holds(("reconstruction/_provenance/code",), path)


def _is_released_fit(path: Path) -> bool:
    """Whether it is a figure 9 inches wide, beside a tracer file that release 0.2 wrote."""
    tracers = [path.with_suffix(ending) for ending in _TRACER_ENDINGS]
    return (
        is_released_figure(path)
        and int.from_bytes(_head(path)[16:20], "big") == 990
        and any(map(_is_released_tracer, filter(Path.is_file, tracers)))
    )


def _is_released_tracer(path: Path) -> bool:
    """Later releases name a file of arrays in it, and seal the picture."""
    return b"'mpirecon calibrate'" in _head(path) and b"\narrays:" not in path.read_bytes()


def _is_released_report(path: Path) -> bool:
    head = _head(path)
    return head.startswith(b"<!doctype html>") and b": mpirecon report</title>" in head


PICTURE = OutputKind("picture of an image", _is_released_picture)
FIT_PICTURE = OutputKind("picture of a calibration", _is_released_fit)
REPORT = OutputKind("report", _is_released_report)
ANIMATION = OutputKind("animation")
