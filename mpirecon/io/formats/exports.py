"""Images for other viewers: NIfTI, ImageJ TIFF and DICOM, each written a chunk at a time."""

import gzip
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon.data.image import Image
from mpirecon.errors import InputError
from mpirecon.io.store.atomic import Outputs

SUFFIXES = (".nii", ".nii.gz", ".tif", ".tiff", ".dcm")
SPACING_TOLERANCE = 1e-3  # of a time step; smaller deviations are rounding, and need no warning


def export(outputs: Outputs, path: Path, image: Image, header: Mapping[str, Any]) -> None:
    """Write the format that `path`'s ending names. `header` holds the scan's MDF datasets."""
    with outputs.writing(path) as draft:
        if path.suffix.lower() == ".dcm":
            from mpirecon.io.formats import dicom

            check_tracers(path, len(image.names))
            if dicom.pixel_bytes(image) > dicom.MAX_BYTES:
                raise InputError(f"{path}: DICOM holds at most 4 GB; export a part, or a NIfTI")
            numbers = replace(image, frames=image.frames.map(np.nan_to_num))  # a map's mask
            dicom.write_dicom(draft, numbers, header)
        elif path.suffix.lower().startswith(".tif"):
            _write_tiff(draft, image)
        else:
            _write_nifti(draft, image)


def check_tracers(path: Path, count: int) -> None:
    if count > 1 and path.suffix.lower() == ".dcm":
        raise InputError(
            f"{path}: a DICOM series holds one tracer, and the image has {count}; "
            "write each with 'mpirecon export IMAGE.mdf --tracer NAME'"
        )


def time_warning(path: Path, image: Image) -> str | None:
    """Return a warning if the frames are unevenly spaced, which NIfTI and TIFF cannot store."""
    times, step = image.timing.times, time_step(image)
    error = abs(times - times[0] - step * np.arange(len(times))).max()
    if path.suffix.lower() == ".dcm" or error <= SPACING_TOLERANCE * abs(step):
        return None
    return (
        f"{path} cannot hold the frames' uneven times. It states their mean step of {step:.4g} s, "
        f"which is off by up to {error:.3g} s. A .dcm export and 'measure --curves' have the "
        "true times."
    )


def time_step(image: Image) -> float:
    """Return the mean time between frames in s, which exceeds their duration if there are gaps."""
    times = image.timing.times
    return (
        float(times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else image.timing.interval
    )


def _write_nifti(path: Path, image: Image) -> None:
    """Write a NIfTI with the axes x, y, z, time and tracer, in scanner coordinates in mm.

    Trailing axes are left out where there is one frame or one tracer.
    """
    import nibabel

    grid, count = image.grid, image.frames.count
    affine = np.diag([*(grid.spacing * 1e3), 1.0])
    affine[:3, 3] = (grid.box[0] + grid.spacing / 2) * 1e3
    header = nibabel.Nifti1Header() if count < 2**15 else nibabel.Nifti2Header()
    header.set_data_dtype(np.float32)
    further = (count, len(image.names)) if len(image.names) > 1 else (count,) * (count > 1)
    header.set_data_shape((*grid.size, *further))
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm", "sec" if image.timing.interval else "unknown")
    header["pixdim"][4], header["toffset"] = time_step(image), image.timing.times[0]
    description = ", ".join(["mpirecon", image.unit, *image.names * (len(image.names) > 1)])
    header["descrip"] = description.encode("ascii", "replace")[:79]
    with gzip.open(path, "wb", 1) if path.suffix.lower() == ".gz" else path.open("wb") as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        for tracer in image.each_tracer():
            for chunk in tracer.frames.chunks():
                file.write(chunk.astype(np.float32).transpose(0, 3, 2, 1).tobytes())


def _write_tiff(path: Path, image: Image) -> None:
    """Write a hyperstack TZCYX with a channel for each tracer. ImageJ counts origins in pixels."""
    import tifffile

    grid = image.grid
    spacing, origin = grid.spacing * 1e3, -(grid.box[0] / grid.spacing + 0.5)
    metadata: dict[str, object] = {
        "axes": "TZCYX",
        "unit": "mm",
        "spacing": spacing[2],
        "finterval": time_step(image) if image.timing.interval else 0,
    }
    metadata |= {f"{name}origin": float(value) for name, value in zip("xyz", origin, strict=True)}
    if len(image.names) > 1:
        metadata |= {"mode": "composite", "Info": "tracers: " + ", ".join(image.names)}
    planes = (
        plane.astype(np.float32)
        for chunk in image.stacks.chunks()
        for plane in chunk.transpose(0, 3, 4, 2, 1).reshape(-1, grid.size[1], grid.size[0])
    )
    tifffile.imwrite(
        path,
        planes,
        shape=(image.frames.count, grid.size[2], len(image.names), grid.size[1], grid.size[0]),
        dtype=np.float32,
        imagej=True,
        resolution=(1 / spacing[0], 1 / spacing[1]),
        metadata=metadata,
    )
