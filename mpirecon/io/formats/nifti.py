"""Reading an anatomical or a label image."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon.data.anatomy import Anatomy
from mpirecon.errors import InputError

MOST_VOXELS = 2**28
MOST_LABELS = 1000
_METRES = {"meter": 1.0, "micron": 1e-6}  # any other unit is the usual mm


def read_anatomy(path: Path) -> Anatomy:
    """A NIfTI volume whose world coordinates are the scanner's. NaN counts as 0."""
    import nibabel

    if not os.path.isfile(path):
        raise InputError(f"{path}: no such file; check the path")
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # it prints what it raises
    try:
        stored: Any = nibabel.load(path)
        if not isinstance(stored, nibabel.Nifti1Pair):
            raise ValueError("it has another format")
        shape = (*stored.shape, 1, 1)[:3]
        if np.prod(stored.shape[3:]) > 1 or not 0 < np.prod(shape, dtype=float) <= MOST_VOXELS:
            raise InputError(
                f"{path}: has shape {stored.shape}; give one volume of at most {MOST_VOXELS} voxels"
            )
        if stored.get_data_dtype().kind not in "iuf":
            raise ValueError("its values are not real numbers")
        values = stored.get_fdata(dtype=np.float32).reshape(shape)
        affine = np.array(stored.affine, float)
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
    return Anatomy(np.nan_to_num(values, copy=False, posinf=0, neginf=0), affine)


def read_labels(path: Path) -> Anatomy:
    labels = read_anatomy(path)
    values = np.unique(labels.values)
    if len(values) > MOST_LABELS or (values % 1).any() or abs(values).max() > 2**24:
        raise InputError(
            f"{path}: is no label image; give one with at most {MOST_LABELS} whole numbers, "
            "0 for the background"
        )
    return labels
