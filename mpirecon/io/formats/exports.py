"""Images for other viewers: NIfTI and ImageJ TIFF. Both are written a chunk at a time."""

import gzip
from pathlib import Path

import numpy as np

from mpirecon.data.image import Image
from mpirecon.io.store.atomic import Outputs

SUFFIXES = (".nii", ".nii.gz", ".tif", ".tiff")


def export(outputs: Outputs, path: Path, image: Image) -> None:
    with outputs.writing(path) as draft:
        (_write_tiff if path.suffix.lower().startswith(".tif") else _write_nifti)(draft, image)


def _write_nifti(path: Path, image: Image) -> None:
    """World coordinates are the scanner's, in mm. The axes are x, y, z, time and tracer.

    Those at the end are left out where there is one frame or one tracer.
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
    header.set_xyzt_units("mm", "sec")
    header["pixdim"][4], header["toffset"] = image.timing.interval, image.timing.times[0]
    description = ", ".join(["mpirecon", image.unit, *image.names * (len(image.names) > 1)])
    header["descrip"] = description.encode("ascii", "replace")[:79]
    with gzip.open(path, "wb", 1) if path.suffix.lower() == ".gz" else path.open("wb") as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        for tracer in image.each_tracer():
            for chunk in tracer.frames.chunks():
                file.write(chunk.astype(np.float32).transpose(0, 3, 2, 1).tobytes())


def _write_tiff(path: Path, image: Image) -> None:
    """A hyperstack TZCYX with a channel for each tracer. ImageJ counts origins in pixels."""
    import tifffile

    grid = image.grid
    spacing, origin = grid.spacing * 1e3, -(grid.box[0] / grid.spacing + 0.5)
    metadata: dict[str, object] = {
        "axes": "TZCYX",
        "unit": "mm",
        "spacing": spacing[2],
        "finterval": image.timing.interval,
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
