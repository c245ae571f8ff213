"""An image as one DICOM file: a Multi-frame Grayscale Word Secondary Capture with its geometry.

The scanner's x, y and z point right, anterior and superior, as they do in a NIfTI export, so both
lie at the same place in a viewer. DICOM's own axes point left, posterior and superior.
"""

import hashlib
import itertools
import math
import re
import struct
from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, dcmwrite, uid
from pydicom.filebase import DicomFileLike
from pydicom.filewriter import write_sequence_item
from pydicom.valuerep import format_number_as_ds

from mpirecon.arrays import Array
from mpirecon.data.image import Image
from mpirecon.io.formats.dicom_study import (
    derived_uid,
    describe_study,
    header_text,
    long_string,
    start_time,
)
from mpirecon.io.store.keys import digest
from mpirecon.physics.grid import Grid

TO_PATIENT = np.array([-1e3, -1e3, 1e3])  # from the scanner's metres to DICOM's millimetres
STEPS = 2**16 - 2  # of the stored values over the image's range; one more leaves room to hit 0
MAX_BYTES = 2**32 - 2  # of pixel data, whose length DICOM stores in 32 bits
EXPLICIT_FRAMES = 3800  # whose times, of up to 17 bytes each, fit into a length of 16 bits
GREYS = 256  # that a screen shows
_IRON = "mol(Fe)/L"
_IRONS = {-3 * number: prefix + _IRON for number, prefix in enumerate("munp", 1)}
_DIRECTIONS = {2: ((1, 0, 0), (0, 1, 0)), 1: ((1, 0, 0), (0, 0, -1)), 0: ((0, 1, 0), (0, 0, -1))}
"""Along a row and along a column of axial, coronal and sagittal slices, by the axis across."""


class Slicing:
    """How a grid is cut into DICOM slices: one for a plane, and axial ones for a volume.

    directions: (3, 3), in which the slice, the row and the column number rise, in DICOM's axes.
    axes: the scanner's axis along each of them. steps: +1 or -1, its direction.
    """

    def __init__(self, grid: Grid) -> None:
        across = next((axis for axis in (2, 1, 0) if grid.size[axis] == 1), 2)
        along_row, along_column = _DIRECTIONS[across]
        self.directions = np.array([np.cross(along_row, along_column), along_column, along_row])
        self.steps = (self.directions @ np.sign(TO_PATIENT)).astype(int)
        self.grid, self.axes = grid, abs(self.directions).argmax(axis=1)

    def arranged(self, frames: Array) -> Array:
        """Reorder frames (F, nx, ny, nz) to (F, slices, rows, columns)."""
        reversed_axes = tuple(int(axis) + 1 for axis in np.flatnonzero(self.steps < 0))
        return np.flip(frames.transpose(0, *(self.axes + 1)), reversed_axes)

    def positions(self) -> Array:
        """The centre of each slice's first pixel, (slices, 3) mm."""
        points = np.empty((self.grid.size[self.axes[0]], 3))
        for number, (axis, step) in enumerate(zip(self.axes, self.steps, strict=True)):
            ordered = self.grid.coordinates(axis)[::step]
            points[:, axis] = ordered[0] if number else ordered
        return points * TO_PATIENT


def write_dicom(path: Path, image: Image, header: Mapping[str, Any]) -> None:
    """Write one tracer's image a chunk at a time, with slices running faster than time.

    The same image gives the same file, and any other one gets other identifiers.
    """
    slicing, (low, high, checksum) = Slicing(image.grid), _range_and_checksum(image)
    unit = _shown_unit(image.unit, high - low)
    factor = plain_unit(unit)[0] if unit != image.unit else 1
    slope = float(_decimal((high - low) / factor / STEPS or 1))
    zero = int(np.ceil(-low / factor / slope))
    dataset = describe_study(header, checksum)
    dataset.update(_series(image, header))
    dataset.update(_pixels(image, slicing, slope, -zero * slope, unit))
    identity = f"{checksum} {digest(dataset.to_json())}"
    dataset.SOPInstanceUID = derived_uid(f"instance {identity}")
    dataset.SeriesInstanceUID = derived_uid(f"series {identity}")
    dataset.update(_geometry(image, slicing, identity))
    # Only implicit value representations leave room for the times of a long series.
    is_long = dataset.NumberOfFrames > EXPLICIT_FRAMES
    dataset.file_meta = FileMetaDataset()
    syntax = uid.ImplicitVRLittleEndian if is_long else uid.ExplicitVRLittleEndian
    dataset.file_meta.TransferSyntaxUID = syntax

    def opening(group: int, element: int, kind: bytes, length: int) -> bytes:
        stated = b"" if is_long else kind + bytes(2)
        return struct.pack("<HH", group, element) + stated + struct.pack("<I", length)

    with path.open("wb") as file:
        dcmwrite(file, dataset, enforce_file_format=True)
        stream = DicomFileLike(file)
        stream.is_little_endian, stream.is_implicit_VR = True, is_long
        file.write(opening(0x5200, 0x9230, b"SQ", 0xFFFFFFFF))  # the groups of each frame
        for groups in _frame_groups(image, slicing, start_time(header)):
            write_sequence_item(stream, groups, ["utf_8"])
        file.write(struct.pack("<HHI", 0xFFFE, 0xE0DD, 0))  # their end
        file.write(opening(0x7FE0, 0x0010, b"OW", pixel_bytes(image)))
        for chunk in image.frames.chunks():
            stored = np.rint(slicing.arranged(chunk).astype(float) / factor / slope) + zero
            file.write(stored.astype("<u2").tobytes())


def _shown_unit(unit: str, span: float) -> str:
    """Choose a unit, by powers of 1000, in which `span` is GREYS to a million times that.

    Viewers round the rescaled values to integers of 32 bits.
    """
    steps = math.floor(math.log(span / GREYS, 1000)) if span else 0
    power = 3 * (steps if steps < 0 else max(steps - 1, 0))
    if unit == _IRON and power in _IRONS:
        return _IRONS[power]
    return f"1e{power} {unit}" if power else unit


def plain_unit(rescale_type: str) -> tuple[float, str]:
    """Return the factor to the image's own unit, and that unit, as (1e-6, "mol(Fe)/L")."""
    if found := re.fullmatch(r"(1e-?\d+) (.+)", rescale_type):
        return float(found[1]), found[2]
    return next(((10.0**n, _IRON) for n in _IRONS if _IRONS[n] == rescale_type), (1, rescale_type))


def pixel_bytes(image: Image) -> int:
    return 2 * image.frames.count * image.grid.voxels


def _range_and_checksum(image: Image) -> tuple[float, float, str]:
    """Return the lowest and highest value, including 0, and a checksum of the image."""
    low = high = 0.0
    checksum = hashlib.sha256(
        np.r_[image.grid.box.ravel(), image.timing.times, image.timing.interval].tobytes()
    )
    for chunk in image.frames.chunks():
        low, high = min(low, float(chunk.min())), max(high, float(chunk.max()))
        checksum.update(chunk.astype(np.float32).tobytes())
    return low, high, checksum.hexdigest()


def _series(image: Image, header: Mapping[str, Any]) -> Dataset:
    start, name = start_time(header), header_text(header, "experiment/name")
    notes = ["MPI", name, image.names[0] if image.names[0] != "tracer" else ""]
    notes += ["simulated"] if image.findings.diagnostics.get("simulated") else []
    series = _item(
        SOPClassUID=uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage,
        SeriesNumber=1,
        InstanceNumber=1,
        Modality="OT",  # DICOM has no code for MPI
        SeriesDescription=long_string(", ".join(filter(None, notes))),
        ImageType=["DERIVED", "SECONDARY"],
        ConversionType="WSD",
        BurnedInAnnotation="NO",
        Laterality="",
        Manufacturer=long_string(header_text(header, "scanner/manufacturer")),
        SecondaryCaptureDeviceManufacturerModelName="mpirecon",
        ContentDate=f"{start:%Y%m%d}",
        ContentTime=f"{start:%H%M%S.%f}",
    )
    if image.verdict:
        series.ImageComments = f"Verdict: {image.verdict}"[:2000]
    return series


def _pixels(image: Image, slicing: Slicing, slope: float, intercept: float, unit: str) -> Dataset:
    slices, rows, columns = image.grid.size[slicing.axes].tolist()
    return _item(
        NumberOfFrames=slices * image.frames.count,
        Rows=rows,
        Columns=columns,
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        PresentationLUTShape="IDENTITY",
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=0,
        RescaleSlope=_decimal(slope),
        RescaleIntercept=_decimal(intercept),
        RescaleType=long_string(unit),
        WindowCenter=_decimal(intercept + slope * STEPS / 2),
        WindowWidth=_decimal(slope * STEPS),
    )


def _geometry(image: Image, slicing: Slicing, series: str) -> Dataset:
    """Build the geometry that all frames share, and the indices that order them."""
    thickness, *spacing = map(_decimal, image.grid.spacing[slicing.axes] * 1e3)
    measures = _item(PixelSpacing=spacing, SliceThickness=thickness, SpacingBetweenSlices=thickness)
    orientation = [*map(_decimal, slicing.directions[[2, 1]].ravel())]
    organisation = {"DimensionOrganizationUID": derived_uid(f"dimensions {series}")}
    geometry = _item(
        PatientOrientation="",
        PixelSpacing=spacing,  # these three for viewers that know no functional groups
        SliceThickness=thickness,
        SpacingBetweenSlices=thickness,
        SharedFunctionalGroupsSequence=[
            _item(
                PixelMeasuresSequence=[measures],
                PlaneOrientationSequence=[_item(ImageOrientationPatient=orientation)],
            )
        ],
        DimensionOrganizationSequence=[_item(**organisation)],
        DimensionIndexSequence=[
            _item(
                DimensionIndexPointer=index,
                FunctionalGroupPointer="FrameContentSequence",
                **organisation,
            )
            for index in ("StackID", "InStackPositionNumber", "TemporalPositionIndex")
        ],
    )
    times = image.timing.times.repeat(image.grid.size[slicing.axes[0]])
    if image.frames.count > 1:
        geometry.FrameIncrementPointer = "FrameTimeVector"
        geometry.FrameTimeVector = [*map(_decimal, np.diff(times, prepend=times[0]) * 1e3)]
    elif len(times) > 1:
        geometry.FrameIncrementPointer = "SliceLocationVector"
        geometry.SliceLocationVector = [*map(_decimal, slicing.positions() @ slicing.directions[0])]
    return geometry


def _frame_groups(image: Image, slicing: Slicing, start: datetime) -> Iterator[Dataset]:
    planes = [
        _item(ImagePositionPatient=[*map(_decimal, position)]) for position in slicing.positions()
    ]
    for (frame, time), (number, plane) in itertools.product(
        enumerate(image.timing.times.tolist(), 1), enumerate(planes, 1)
    ):
        begin, middle = (start + timedelta(0, time + image.timing.interval * n) for n in (0, 0.5))
        content = _item(
            FrameAcquisitionDateTime=f"{begin:%Y%m%d%H%M%S.%f}",
            FrameReferenceDateTime=f"{middle:%Y%m%d%H%M%S.%f}",
            FrameAcquisitionDuration=image.timing.interval * 1e3,
            StackID="1",
            InStackPositionNumber=number,
            TemporalPositionIndex=frame,
            DimensionIndexValues=[1, number, frame],
        )
        yield _item(FrameContentSequence=[content], PlanePositionSequence=[plane])


def _item(**values: Any) -> Dataset:
    item = Dataset()
    for keyword, value in values.items():
        setattr(item, keyword, value)
    return item


def _decimal(value: float) -> str:
    return format_number_as_ds(float(f"{value:.10g}") + 0.0)
