"""Reading a DICOM image: one file with all its planes, or a folder with a file for each."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import dcmread
from pydicom.valuerep import DT

from mpirecon.arrays import Array
from mpirecon.errors import InputError
from mpirecon.io.formats.dicom import TO_PATIENT, plain_unit
from mpirecon.io.formats.stored_image import (
    GeometryError,
    StoredImage,
    check_values,
    reading,
)
from mpirecon.physics.grid import SLICE_THICKNESS

Plane = dict[str, Any]
"""One plane's attributes by keyword, and its rescaled "values" (rows, columns)."""
_ORIENTATION, _AXIAL = "ImageOrientationPatient", (1, 0, 0, 0, 1, 0)
_TOLERANCE = 0.05  # of the slice distance; positions are stored with few digits


def read_dicom(path: Path, files: Sequence[Path]) -> StoredImage:
    """Sort the planes by position into slices, and those at one position by time into frames."""
    with reading(path, "DICOM"):
        planes = [plane for file in files for plane in _planes(file)]
        if not planes:
            raise ValueError("it holds no pixels")
        if (count := len({plane.get("SeriesInstanceUID") for plane in planes})) > 1:
            raise InputError(f"{path}: holds {count} DICOM series; give a folder with one")
        first = planes[0]
        along = np.reshape(first.get(_ORIENTATION, _AXIAL), (2, 3)).astype(float)
        normal = np.cross(*along)
        planes.sort(key=lambda plane: (_seconds(plane), int(plane.get("InstanceNumber", 0))))
        places = np.array([plane["place"] for plane in planes], float)
        heights = (places @ normal).round(3)
        if np.isnan(heights).any():  # then they are slices, unless the file steps through time
            heights = np.arange(len(planes)) * (not {"FrameTime", "FrameTimeVector"} & {*first})
        counts = np.unique(heights, return_counts=True)[1]
        if np.ptp(counts):
            raise InputError(f"{path}: its slices have unequal numbers of frames; add the missing")
        order = np.argsort(heights, kind="stable").reshape(len(counts), -1).T
        values = np.array([[planes[index]["values"] for index in frame] for frame in order])
        times = np.array([_seconds(planes[index]) for index in order[:, 0]])

    def locate() -> Array:
        layouts = [np.r_[p.get("PixelSpacing", 0), p.get(_ORIENTATION, _AXIAL)] for p in planes]
        if len({*map(len, layouts)}) > 1 or np.ptp(np.array(layouts, float), axis=0).max() > 1e-3:
            raise GeometryError("its slices differ in pixel size or orientation")
        if np.size(pixel := first.get("PixelSpacing", 0)) != 2:
            raise GeometryError("states no pixel size")
        steps = np.diff(places[order[0]], axis=0)
        thickness = first.get("SpacingBetweenSlices") or first.get("SliceThickness")
        across = normal * float(thickness or 1e3 * SLICE_THICKNESS * (len(counts) == 1))
        if len(steps) and np.isfinite(steps).all():
            across = steps.mean(axis=0)
            if abs(steps - across).max() > _TOLERANCE * np.linalg.norm(across):
                raise GeometryError("its slices are unevenly spaced, as if one were missing")
        columns = np.c_[along.T * np.array(pixel, float)[::-1], across, places[order[0, 0]]]
        return np.r_[columns / TO_PATIENT[:, None], [[0, 0, 0, 1]]]

    factor, unit = plain_unit(str(first.get("RescaleType", "US")))  # DICOM's "unspecified"
    return StoredImage(
        factor * values.transpose(0, 3, 2, 1)[..., None],
        locate,
        times - times[0] if np.diff(times).all() else None,
        "a.u." if unit == "US" else unit,
    )


def _planes(path: Path) -> Iterator[Plane]:
    """Yield a file's planes, each with the attributes of the file and of its functional groups."""
    stored = dcmread(path, force=True)
    if "Rows" not in stored:  # such as a DICOMDIR
        return
    if stored.get("SamplesPerPixel", 1) > 1:
        raise ValueError("it holds colours, and not the image's values")
    shape = int(stored.get("NumberOfFrames") or 1), stored.Rows, stored.Columns
    check_values(shape, np.dtype(float))
    shared = [*stored]
    for name in ("DetectorInformationSequence", "SharedFunctionalGroupsSequence"):
        shared += [element for item in stored.get(name, ()) for element in item.iterall()]
    own = stored.get("PerFrameFunctionalGroupsSequence")
    steps = np.broadcast_to(stored.get("FrameTimeVector") or stored.get("FrameTime") or 0, shape[0])
    for index, pixels in enumerate(stored.pixel_array.reshape(shape)):
        elements = [*shared, *(own[index].iterall() if own else ())]
        plane = {element.keyword: element.value for element in elements if not element.is_empty}
        slope, intercept = plane.get("RescaleSlope", 1), plane.get("RescaleIntercept", 0)
        is_placed = "ImagePositionPatient" in plane and (own or shape[0] == 1)
        yield plane | {
            "values": (pixels * float(slope) + float(intercept)).astype(np.float32),
            "place": plane["ImagePositionPatient"] if is_placed else [np.nan] * 3,
            "delay": 1e-3 * steps[: index + 1].astype(float).sum(),
        }


def _seconds(plane: Plane) -> float:
    """When a plane was taken, in s from an origin that all planes of a series share."""
    start = f"{plane.get('AcquisitionDate', '20000101')}{plane.get('AcquisitionTime', '')}"
    own = plane.get("FrameAcquisitionDateTime")
    moment = DT(str(own or plane.get("AcquisitionDateTime", start))).replace(tzinfo=None)
    later = 0 if own else plane["delay"] + 1e-3 * float(plane.get("TriggerTime", 0))
    return float((moment - DT("20000101")).total_seconds() + later)
