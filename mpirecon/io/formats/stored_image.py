"""An image as NIfTI, DICOM or TIFF holds it, before it is laid on the scanner's axes."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpirecon.arrays import Array
from mpirecon.errors import InputError

MAX_VALUES = 2**28  # 1 GiB as float32, since these formats are read whole


class GeometryError(ValueError):
    """A file does not say where its voxels lie, or contradicts itself."""


@dataclass(frozen=True, eq=False)
class StoredImage:
    """values: float32 (frames, i, j, k, tracers). times: (frames,) s, or None if not stated.

    locate: gives the affine (4, 4) from i, j and k to scanner coordinates in m, or raises
    GeometryError. Its last column is NaN if the file has a voxel size, but no position.
    """

    values: Array
    locate: Callable[[], Array]
    times: Array | None = None
    unit: str = "a.u."
    names: tuple[str, ...] = ()


def unplaced(spacing: Array) -> Array:
    """The affine of voxels of `spacing` (3,) m whose position is not known."""
    return np.diag([*spacing, 1.0]) + np.array([0, 0, 0, np.nan])


def check_values(shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse what is no image, or too large a one, before it is read."""
    if dtype.kind not in "biuf":
        raise ValueError("its values are not real numbers")
    if not 0 < math.prod(shape) <= MAX_VALUES:
        raise ValueError(f"its shape is {shape}, and at most {MAX_VALUES} values are read")


@contextmanager
def reading(path: Path, kind: str, remedy: str = "save it again") -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into one message, and silence the rest."""
    if not os.path.exists(path):
        raise InputError(f"{path}: no such file; check the path")
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:120]
        raise InputError(f"{path}: cannot be read as {kind} ({reason}); {remedy}") from None
