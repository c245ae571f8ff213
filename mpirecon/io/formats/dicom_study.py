"""The subject, study and frame of reference of a DICOM export."""

import contextlib
import uuid
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, dcmread

from mpirecon.errors import InputError
from mpirecon.io.formats.stored_image import reading
from mpirecon.text import printable

REFERENCE = "_dicom"
"""The key in a header of another series' attributes, which take the place of the scan's."""
_ATTRIBUTES = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex"),
    *("StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "StudyDescription"),
    *("AccessionNumber", "ReferringPhysicianName"),
    *("FrameOfReferenceUID", "PositionReferenceIndicator"),
)
_SUBJECT_GROUPS = (0x0010, 0x0012)  # the patient, with species and weight, and the clinical trial
_UNDATED = datetime(1970, 1, 1)


def read_reference(path: Path) -> Dataset:
    """Read all that a DICOM file says of its subject, and its study and frame of reference."""
    values = Dataset()
    with reading(path, "DICOM", "give one file of the MR or CT series"):
        stored = dcmread(path, stop_before_pixels=True, force=True)
        stored.decode()
        for element in stored:
            if element.tag.group in _SUBJECT_GROUPS or element.keyword in _ATTRIBUTES:
                values.add(element)
        values.to_json()  # which tries every value
    if not (values.get("StudyInstanceUID") and values.get("FrameOfReferenceUID")):
        raise InputError(
            f"{path}: is not a DICOM image with a study and a frame of reference; "
            "give one file of the MR or CT series"
        )
    return values


def describe_study(header: Mapping[str, Any], checksum: str) -> Dataset:
    """Build the study's attributes. Scans of one MDF study share a study and frame of reference.

    An image whose file names no study gets one of its own, by its `checksum`.
    """
    study = header_text(header, "study/uuid") or checksum
    subject = long_string(header_text(header, "experiment/subject"))
    start = _time(header, "study/time") or start_time(header)
    values = {
        "PatientName": subject.translate(str.maketrans("^=", "  ")),
        "PatientID": subject or "unknown",  # a disc's directory needs one, and a StudyID
        "StudyInstanceUID": derived_uid(f"study {study} {subject}"),
        "StudyDate": f"{start:%Y%m%d}",
        "StudyTime": f"{start:%H%M%S}",
        "StudyID": header_text(header, "study/number")[:16] or "0",
        "StudyDescription": long_string(header_text(header, "study/name")),
        "FrameOfReferenceUID": derived_uid(f"frame of reference {study} {subject}"),
    }
    dataset, reference = Dataset(), header.get(REFERENCE)
    own: Any = dict.fromkeys(_ATTRIBUTES, "") | ({} if reference else values)
    dataset.update(own)
    dataset.update(reference or {})
    dataset.SpecificCharacterSet = "ISO_IR 192"
    return dataset


def start_time(header: Mapping[str, Any]) -> datetime:
    """Return the scan's start time as its file states it, or 1970 if it states none."""
    return _time(header, "acquisition/startTime") or _UNDATED


def header_text(header: Mapping[str, Any], name: str) -> str:
    text = " ".join(map(str, np.ravel(header.get(name, ""))))
    return "" if text == "n.a." else text


def long_string(text: str) -> str:
    """Fit text into DICOM's LO type: 64 bytes on one line, without a backslash."""
    return printable(text).replace("\\", "/").encode()[:64].decode(errors="ignore")


def derived_uid(name: str) -> str:
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, printable(name)).int}"


def _time(header: Mapping[str, Any], name: str) -> datetime | None:
    with contextlib.suppress(ValueError):
        if 1900 <= (time := datetime.fromisoformat(header_text(header, name))).year < 9000:
            return time
    return None
