"""Which existing files an output may replace.

A file that the user names is replaced unless it may hold measured data. A file whose name a
command derives by itself is replaced only if it is known to be our own output of the same kind.
"""

import contextlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mpirecon.errors import InputError
from mpirecon.io.formats.bruker.folder import is_scan_data
from mpirecon.io.formats.hdf5 import MDF_SUFFIXES, has_hdf5_signature, holds, open_file
from mpirecon.io.store.seals import read_seal

_OWN_MARKS = ("reconstruction/_provenance/version", "provenance/version", "_provenance/version")
_TRACER_ENDINGS = (".yaml", ".yml")


@dataclass(frozen=True)
class OutputKind:
    """A type of output file.

    `name` appears in messages and seals. `recognises` identifies our files of this type that bear
    no seal.
    """

    name: str
    recognises: Callable[[Path], bool] = lambda path: False

    def matches(self, path: Path) -> bool:
        with contextlib.suppress(InputError, OSError):
            if os.path.isfile(path):
                seal = read_seal(path)
                return self.recognises(path) if seal is None else seal == self.name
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
    return holds(path, *names) and not holds(path, "measurement")


IMAGE = OutputKind("image", partial(_holds, ("reconstruction/_provenance/version",)))
TRUTH = OutputKind("ground truth", partial(_holds, ("concentration", "_provenance/version")))
STAGE = OutputKind("stage's file", partial(_holds, ("stage", "provenance/version")))
PICTURE = OutputKind("picture of an image")
FIT_PICTURE = OutputKind("picture of a calibration")
REPORT = OutputKind("report")
ANIMATION = OutputKind("animation")
