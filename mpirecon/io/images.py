"""Opening an image, be it an MDF, a ground truth, a NIfTI, a DICOM file or folder, or a TIFF."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.values import Number, Several
from mpirecon.context import log
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.image import Image, tracer_names
from mpirecon.data.signal import Timing
from mpirecon.errors import InputError
from mpirecon.io.formats import image_file
from mpirecon.io.formats.hdf5 import holds, open_file
from mpirecon.io.formats.provenance import Provenance, Record
from mpirecon.io.formats.stored_image import GeometryError, StoredImage, unplaced
from mpirecon.physics.grid import SLICE_THICKNESS, Grid

NIFTI, TIFF = (".nii", ".nii.gz", ".hdr", ".img"), (".tif", ".tiff")
EXPECTED = "an image as MDF, NIfTI, TIFF or DICOM"
ALIGNED = 0.1  # voxels: an image whose corners lie this near the scanner's axes is not resampled
_VOXEL_SIZE = Several(Number(1e-6, 0.1, "m"))


@contextmanager
def open_image(path: Path, voxel_size: str | None = None) -> Iterator[Image]:
    """Provide the image in a file of any format. It is valid inside the `with` block.

    voxel_size: such as "0.5mm" or "0.5mm,0.5mm,2mm", in place of the geometry of a NIfTI, DICOM
    or TIFF. Columns, rows and slices then run along x, y and z, about the origin.
    """
    if is_foreign_image(path):
        yield _on_grid(path, _read_stored(path), voxel_size)
    else:
        with open_file(path, EXPECTED) as file:
            yield image_file.read_image(file)


def read_record(path: Path) -> Record:
    """Read an image's header and provenance, which are empty unless it is an MDF."""
    if is_foreign_image(path):
        return Record({}, {}, Provenance())
    with open_file(path, EXPECTED) as file:
        return image_file.read_record(file)


def is_image(path: Path) -> bool:
    return (
        holds(path, "concentration")
        or holds(path, f"{image_file.GROUP}/data")
        or is_foreign_image(path)
    )


def is_foreign_image(path: Path) -> bool:
    """Whether it is a NIfTI, a TIFF, a DICOM file or a folder of DICOM files."""
    return path.name.lower().endswith(NIFTI + TIFF) or any(map(_is_dicom, image_files(path)))


def image_files(path: Path) -> list[Path]:
    """List the files that an image is read from: itself, or a folder's DICOM files."""
    return sorted(filter(_is_dicom, path.glob("[!.]*"))) if os.path.isdir(path) else [path]


def _is_dicom(path: Path) -> bool:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM" or path.suffix.lower() == ".dcm"


def _read_stored(path: Path) -> StoredImage:
    """Each format's library is imported only for a file of its own."""
    if path.name.lower().endswith(NIFTI):
        from mpirecon.io.formats.nifti import read_nifti

        return read_nifti(path)
    if path.name.lower().endswith(TIFF):
        from mpirecon.io.formats.tiff import read_tiff

        return read_tiff(path)
    from mpirecon.io.formats.dicom_reading import read_dicom

    return read_dicom(path, image_files(path))


def _on_grid(path: Path, stored: StoredImage, voxel_size: str | None) -> Image:
    """Turn and mirror the stored axes into x, y and z. An oblique image is resampled."""
    from nibabel.orientations import apply_orientation, io_orientation

    values, count = stored.values, len(stored.values)
    affine, last = _affine(path, stored, voxel_size), np.array(values.shape[1:4]) - 1
    if unknown := np.count_nonzero(~np.isfinite(values)):
        log.warning("%s: NaN or infinity in %d of its values is read as 0.", path, unknown)
        values = np.nan_to_num(values, posinf=0, neginf=0)
    turns = io_orientation(affine)
    spacing = np.linalg.norm(affine[:3, :3], axis=0)[np.argsort(turns[:, 0])]
    corners = np.array([*itertools.product(*((0, n) for n in last))]) @ affine[:3, :3].T
    centre = corners.mean(axis=0) + affine[:3, 3]
    values = np.moveaxis(apply_orientation(np.moveaxis(values, 0, 3), turns), 3, 0)
    size = np.ptp(corners, axis=0) / spacing + 1
    is_oblique = abs(size - values.shape[1:4]).max() > ALIGNED
    size = np.ceil(size - ALIGNED + (is_oblique & (size > 1 + ALIGNED))).astype(int)
    grid = Grid(size, size * spacing, centre, tuple(np.flatnonzero(size > 1).tolist()) or (0,))
    if is_oblique:
        from mpirecon.data.anatomy import Anatomy

        log.warning("%s: is oblique, and is resampled along the scanner's axes.", path)
        volumes = np.nan_to_num(np.moveaxis(stored.values, 4, 1), posinf=0, neginf=0)
        sampled = [[Anatomy(one, affine).at(grid.points(), 1) for one in each] for each in volumes]
        values = np.moveaxis(np.array(sampled, np.float32), 1, 2).reshape(count, *size, -1)
    times = np.arange(count) + float(count > 1) if stored.times is None else stored.times
    interval = float(np.diff(times).min()) * (stored.times is not None) if count > 1 else 1.0
    tracers = values.shape[4]
    return Image(
        Frames.of(np.ascontiguousarray(values if tracers > 1 else values[..., 0])),
        grid,
        Timing(times, interval, 1),
        stored.unit,
        Findings(),
        tracer_names(stored.names, tracers),
    )


def _affine(path: Path, stored: StoredImage, voxel_size: str | None) -> Array:
    """The stored or the given geometry. Where no position is known, the middle lies at 0."""
    size = np.array(stored.values.shape[1:4])
    try:
        affine = unplaced(_spacing(voxel_size, size)) if voxel_size else stored.locate()
        if not np.isfinite(affine[:3, :3]).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
            raise GeometryError("states no voxel size along one of its axes")
    except GeometryError as error:
        remedy = "give the size of a voxel, as in --voxel-size 0.5mm,0.5mm,1mm"
        raise InputError(f"{path}: {error}; {remedy}") from None
    affine[:3, 3] = np.where(
        np.isnan(affine[:3, 3]), affine[:3, :3] @ (1 - size) / 2, affine[:3, 3]
    )
    return affine


def _spacing(voxel_size: str, size: Array) -> Array:
    """Parse a length for all imaged axes, one for each of them, or three."""
    spacing = np.full(3, SLICE_THICKNESS)
    try:
        lengths = _VOXEL_SIZE(voxel_size.split(","))
        if len(lengths) not in (1, 3, sum(size > 1)):
            raise ValueError("give one length, or one for each of x, y and z")
    except ValueError as error:
        raise InputError(f"--voxel-size {voxel_size}: {error}") from None
    spacing[(size > 1) | (len(lengths) == 3)] = lengths
    return spacing
