"""Reading a NIfTI: an image of tracer, an anatomical image or labels."""

import itertools
import logging
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import log
from mpirecon.data.anatomy import Anatomy
from mpirecon.errors import InputError
from mpirecon.io.formats.stored_image import (
    GeometryError,
    StoredImage,
    check_values,
    reading,
    unplaced,
)

MAX_LABELS = 1000  # distinct values; an image with more is taken to hold grey values
# In voxels. Two transforms that put each corner closer than this select the same voxels.
AGREEMENT = 0.5
_ALIGNED = 2  # the code of a registered image; 1 is a scanner's, and higher ones are an atlas's
_METRES = {"meter": 1.0, "micron": 1e-6}  # any other unit is the usual mm
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


def read_nifti(path: Path) -> StoredImage:
    """Read an image with the axes x, y, z, time and tracer, as `export` writes them."""
    stored, values = _load(path)
    header = stored.header  # without a unit, a step other than the default of 1 is in seconds
    seconds = _SECONDS.get(header.get_xyzt_units()[1], float(header["pixdim"][4] != 1))
    times = (header["toffset"] + np.arange(len(values)) * float(header["pixdim"][4])) * seconds
    maker, *notes = header["descrip"].item().decode("ascii", "replace").split(", ")
    unit, *names = notes if maker == "mpirecon" and notes else ["a.u."]

    def locate() -> Array:
        length = header.get_xyzt_units()[0]
        if length != "unknown" and not header["sform_code"] and not header["qform_code"]:
            log.warning("%s: states no position, so its middle is taken as the origin.", path)
            return unplaced(header["pixdim"][1:4] * _METRES.get(length, 1e-3))
        return _world_affine(path, header, values.shape[1:4])

    is_timed = np.isfinite(times).all() and (np.diff(times) > 0).all()
    return StoredImage(values, locate, times if is_timed else None, unit, tuple(names))


def read_anatomy(path: Path) -> Anatomy:
    """Read a NIfTI volume whose world coordinates are the scanner's. NaN counts as 0."""
    return _read(path)[0]


def _load(path: Path) -> tuple[Any, Array]:
    """Return nibabel's image, and its values (frames, i, j, k, tracers)."""
    import nibabel

    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # it prints what it raises
    with reading(path, "NIfTI"):
        stored: Any = nibabel.load(path)
        if not isinstance(stored, nibabel.Nifti1Pair):
            raise ValueError("it has another format")
        check_values(stored.shape, stored.get_data_dtype())
        stored.header.get_xyzt_units()  # which raises if they are damaged
        values = stored.get_fdata(dtype=np.float32).reshape((*stored.shape, 1, 1, 1, 1)[:5])
    return stored, np.moveaxis(values, 3, 0)


def _read(path: Path) -> tuple[Anatomy, float]:
    """Read a volume and its quantisation step, which is 0 unless it holds scaled integers."""
    stored, values = _load(path)
    if np.prod(stored.shape[3:]) > 1:
        raise InputError(f"{path}: has shape {stored.shape}; give one volume")
    try:
        affine = _world_affine(path, stored.header, values.shape[1:4])
    except GeometryError as error:
        remedy = "draw on or register to an image from 'mpirecon export', and keep its geometry"
        raise InputError(f"{path}: {error}; {remedy}") from None
    slope = abs(float(getattr(stored.dataobj, "slope", 1)))
    step = slope if stored.get_data_dtype().kind != "f" and slope != 1 else 0.0
    volume = np.nan_to_num(values[0, ..., 0], copy=False, posinf=0, neginf=0)
    return Anatomy(volume, affine), step


def _world_affine(path: Path, header: Any, shape: tuple[int, ...]) -> Array:
    """Choose between NIfTI's sform and qform by their codes, and refuse a contradiction."""
    with reading(path, "NIfTI"):
        (sform, s_code), (qform, q_code) = header.get_sform(True), header.get_qform(True)
    if not s_code and not q_code:
        raise GeometryError("has no orientation, since its qform_code and sform_code are both 0")
    use_sform = bool(s_code)
    if s_code and q_code and not _agree(sform, qform, shape):
        is_mirrored = np.linalg.det(sform) * np.linalg.det(qform) < 0
        if is_mirrored or s_code == q_code:
            raise GeometryError(
                f"its qform and sform {'mirror' if is_mirrored else 'contradict'} each other, so "
                "its position is unknown until the code of the wrong one is set to 0"
            )
        use_sform = s_code <= _ALIGNED or q_code > _ALIGNED
        used, other = ("sform", "qform") if use_sform else ("qform", "sform")
        log.warning("%s: its %s is used, though its %s places it elsewhere.", path, used, other)
    if (s_code if use_sform else q_code) > _ALIGNED:
        log.warning("%s: its coordinates are an atlas's, but are taken as the scanner's.", path)
    affine = np.array(sform if use_sform else qform, float)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise GeometryError("its affine is singular or not finite")
    affine[:3] *= _METRES.get(header.get_xyzt_units()[0], 1e-3)
    return affine


def _agree(sform: Array, qform: Array, shape: tuple[int, ...]) -> bool:
    """Whether both transforms place the corners alike, ignoring shear, which a qform lacks."""
    steps = np.linalg.norm(sform[:3, :3], axis=0)
    if not (np.isfinite(sform).all() and steps.all()):
        return False
    left, _, right = np.linalg.svd(sform[:3, :3] / steps)
    corners = np.array([*itertools.product(*((0, size - 1) for size in shape))])
    apart = corners @ (left @ right * steps - qform[:3, :3]).T + (sform - qform)[:3, 3]
    return bool(np.linalg.norm(apart, axis=1).max() <= AGREEMENT * steps.min())


def read_labels(path: Path) -> Anatomy:
    """Read a label image, rounding values that storage as scaled integers has put slightly off."""
    labels, step = _read(path)
    values = np.unique(labels.values)
    whole = values.round()
    tolerance = min(0.51 * step, 0.25) + 1e-5  # coarser steps would change the labels' numbers
    is_whole = (abs(values - whole) <= tolerance).all() and np.diff(whole).all()
    if len(values) > MAX_LABELS or not is_whole or abs(values).max() > 2**24:
        raise InputError(
            f"{path}: is not a label image; give one with at most {MAX_LABELS} whole numbers, "
            "0 for the background"
        )
    return Anatomy(labels.values.round(out=labels.values), labels.affine)
