"""Reading an anatomical or a label image."""

import itertools
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import log
from mpirecon.data.anatomy import Anatomy
from mpirecon.errors import InputError

MAX_VOXELS = 2**28  # 1 GiB as float32
MAX_LABELS = 1000  # distinct values; an image with more is taken to hold grey values
# In voxels. Two transforms that put each corner closer than this select the same voxels.
AGREEMENT = 0.5
_ALIGNED = 2  # the code of a registered image; 1 is a scanner's, and higher ones are an atlas's
_METRES = {"meter": 1.0, "micron": 1e-6}  # any other unit is the usual mm


def read_anatomy(path: Path) -> Anatomy:
    """Read a NIfTI volume whose world coordinates are the scanner's. NaN counts as 0."""
    return _read(path)[0]


def _read(path: Path) -> tuple[Anatomy, float]:
    """Read a volume and its quantisation step, which is 0 unless it holds scaled integers."""
    import nibabel

    if not os.path.isfile(path):
        raise InputError(f"{path}: no such file; check the path")
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # it prints what it raises
    try:
        stored: Any = nibabel.load(path)
        if not isinstance(stored, nibabel.Nifti1Pair):
            raise ValueError("it has another format")
        shape = (*stored.shape, 1, 1)[:3]
        if np.prod(stored.shape[3:]) > 1 or not 0 < np.prod(shape, dtype=float) <= MAX_VOXELS:
            raise InputError(
                f"{path}: has shape {stored.shape}; give one volume of at most {MAX_VOXELS} voxels"
            )
        if stored.get_data_dtype().kind not in "iuf":
            raise ValueError("its values are not real numbers")
        values = stored.get_fdata(dtype=np.float32).reshape(shape)
        slope = abs(float(getattr(stored.dataobj, "slope", 1)))
        step = slope if stored.get_data_dtype().kind != "f" and slope != 1 else 0.0
        affine = np.array(_world_affine(path, stored.header, shape), float)
        affine[:3] *= _METRES.get(stored.header.get_xyzt_units()[0], 1e-3)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # nibabel, gzip and NumPy each have their own for a damaged file
        reason = " ".join(str(error).split())[:120]
        raise InputError(
            f"{path}: cannot be read as NIfTI ({reason}); save it again as .nii or .nii.gz"
        ) from None
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{path}: its affine places no voxel; save it again with a voxel size")
    np.nan_to_num(values, copy=False, posinf=0, neginf=0)
    return Anatomy(values, affine), step


def _world_affine(path: Path, header: Any, shape: tuple[int, ...]) -> Array:
    """Choose between NIfTI's sform and qform by their codes, and refuse a contradiction."""
    (sform, s_code), (qform, q_code) = header.get_sform(coded=True), header.get_qform(coded=True)
    if not s_code and not q_code:
        raise InputError(
            f"{path}: has no orientation, since its qform_code and sform_code are both 0; "
            "draw on or register to an image from 'mpirecon export', and keep its geometry"
        )
    use_sform = bool(s_code)
    if s_code and q_code and not _agree(sform, qform, shape):
        is_mirrored = np.linalg.det(sform) * np.linalg.det(qform) < 0
        if is_mirrored or s_code == q_code:
            raise InputError(
                f"{path}: its qform and sform {'mirror' if is_mirrored else 'contradict'} each "
                "other, so its place is unknown; save it with the right one in both, or set the "
                "code of the wrong one to 0"
            )
        use_sform = s_code <= _ALIGNED or q_code > _ALIGNED
        used, other = ("sform", "qform") if use_sform else ("qform", "sform")
        log.warning("%s: its %s is used, though its %s places it elsewhere.", path, used, other)
    if (s_code if use_sform else q_code) > _ALIGNED:
        log.warning("%s: its coordinates are an atlas's, but are taken as the scanner's.", path)
    return np.asarray(sform if use_sform else qform)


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
            f"{path}: is no label image; give one with at most {MAX_LABELS} whole numbers, "
            "0 for the background"
        )
    return Anatomy(labels.values.round(out=labels.values), labels.affine)
