"""Reading a TIFF. Its columns run along x, its rows along y and its pages along z."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from mpirecon.arrays import Array
from mpirecon.config.values import UNITS
from mpirecon.io.formats.stored_image import (
    GeometryError,
    StoredImage,
    check_values,
    reading,
    unplaced,
)
from mpirecon.physics.grid import SLICE_THICKNESS

_METRES = {**UNITS["m"], "micron": 1e-6, "\\u00B5m": 1e-6}  # as ImageJ and OME spell them
_SECONDS = {**UNITS["s"], "sec": 1, "msec": 1e-3, "min": 60}
_PAGES = str.maketrans("QI", "ZZ")  # a stack that names no axis is taken as slices


def read_tiff(path: Path) -> StoredImage:
    with reading(path, "TIFF"), _raising_logged_errors(), tifffile.TiffFile(path) as file:
        series = file.series[0]
        if "S" in series.axes:
            raise ValueError("it holds colours, and not the image's values")
        check_values((len(file.series), *series.shape), series.dtype)
        stack = np.stack([part.asarray() for part in file.series]).astype(np.float32)
        axes = series.axes.translate(_PAGES)
        stack, axes = (stack, f"Z{axes}") if len(stack) > 1 else (stack[0], axes)
        values = tifffile.transpose_axes(stack, axes, "TXYZC")
        stated, spacing = _stated_geometry(file)
        spacing[2] = spacing[2] or SLICE_THICKNESS * (values.shape[3] == 1)
        origin = np.array([stated.get(f"{axis}origin", np.nan) for axis in "xyz"], float)
        step = float(stated.get("finterval", 0)) * _SECONDS.get(stated.get("tunit", "s"), 0)

    def locate() -> Array:
        if not (spacing > 0).all():
            raise GeometryError(f"states no {'slice distance' if spacing[0] else 'pixel size'}")
        affine = unplaced(spacing)
        affine[:3, 3] = -origin * spacing
        return affine

    return StoredImage(values, locate, np.arange(len(values)) * step if step else None)


@contextmanager
def _raising_logged_errors() -> Iterator[None]:
    """tifffile only logs that pages are missing, and returns the rest."""
    records: Any = []
    tifffile.logger().addFilter(keep := records.append)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(keep)
    if any(record.levelno >= logging.ERROR for record in records):
        raise ValueError("it is damaged or cut short")


def _stated_geometry(file: tifffile.TiffFile) -> tuple[dict[str, Any], Array]:
    """Return ImageJ's metadata, and the voxel size (3,) m, with 0 where none is stated.

    Dots per inch are left aside, since programs write them for the printer.
    """
    if file.ome_metadata:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        keys = [f"PhysicalSize{axis}" for axis in "XYZ"]
        sizes = [pixels.get(k, 0) * _METRES.get(pixels.get(f"{k}Unit", "um"), 0) for k in keys]
        timing = {"finterval": pixels.get("TimeIncrement", 0)}
        return timing | {"tunit": pixels.get("TimeIncrementUnit", "s")}, np.array(sizes, float)
    stated, page = file.imagej_metadata or {}, file.pages.first
    unit = stated.get("unit", "cm" if page.resolutionunit == tifffile.RESUNIT.CENTIMETER else "")
    metres = [_METRES.get(stated.get(f"{axis}unit", unit), 0) for axis in "xyz"]
    return stated, np.r_[1 / np.array(page.resolution), stated.get("spacing", 0)] * metres
