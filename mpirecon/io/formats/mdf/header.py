"""The descriptive groups of an MDF, in the strict form that MPIFiles.jl needs."""

import contextlib
import re
import uuid
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import numpy as np

from mpirecon.data.recording import Recording
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf.acquisition import GRADIENT, OFFSET, RECEIVER
from mpirecon.io.formats.mdf.drive import DRIVE

Header = dict[str, Any]
"""Values by dataset path."""

TEXTS = [
    *(f"study/{name}" for name in ("name", "description")),
    *(f"experiment/{name}" for name in ("name", "description", "subject")),
    *(f"scanner/{name}" for name in ("facility", "manufacturer", "name", "operator")),
]
_FLAGS = (
    "isBackgroundCorrected",
    "isFastFrameAxis",
    "isFourierTransformed",
    "isFramePermutation",
    "isFrequencySelection",
    "isSparsityTransformed",
    "isSpectralLeakageCorrected",
    "isTransferFunctionCorrected",
)
_OLDER_NAMES = {"scanner/name": "scanner/model", "experiment/subject": "study/subject"}


def unset_flags() -> Header:
    """Return the /measurement flags of samples that are stored as they were recorded."""
    return {f"measurement/{flag}": False for flag in _FLAGS}


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%f")[:-3]


def identity() -> Header:
    """Return the version, a fresh UUID and the creation time for a new MDF."""
    return {"version": "2.1.0", "uuid": str(uuid.uuid4()), "time": now()}


def new_header(recording: Recording, base_frequency: float, averages: int = 1) -> Header:
    """Build every mandatory dataset: the acquisition from `recording`, and placeholders."""
    acquisition, drive = recording.acquisition, recording.acquisition.drive
    periods = acquisition.patch_of_period
    header: Header = dict.fromkeys(TEXTS, "n.a.")
    header |= {f"{group}/uuid": str(uuid.uuid4()) for group in ("study", "experiment")}
    header |= {
        "study/number": 0,
        "experiment/number": 0,
        "experiment/isSimulation": recording.simulated,
        "scanner/topology": "FFL" if acquisition.has_line else "FFP",
        "acquisition/startTime": now(),
        "acquisition/numAverages": averages,
        "acquisition/numFrames": len(recording.is_background),
        "acquisition/numPeriodsPerFrame": len(periods),
        GRADIENT: acquisition.gradient_steps[periods],
        OFFSET: acquisition.offset[periods, None],
        f"{DRIVE}/numChannels": 3,
        f"{DRIVE}/baseFrequency": base_frequency,
        f"{DRIVE}/cycle": acquisition.samples * acquisition.step,
        f"{DRIVE}/divider": np.round(
            base_frequency / np.where(drive.frequency, drive.frequency, base_frequency)
        ).astype(int),
        f"{DRIVE}/strength": drive.strength[periods],
        f"{DRIVE}/phase": (drive.phase[periods] + np.pi) % (2 * np.pi) - np.pi,
        f"{DRIVE}/waveform": np.where(drive.triangle, "triangle", "sine"),
        f"{RECEIVER}/numChannels": recording.channels,
        f"{RECEIVER}/numSamplingPoints": acquisition.samples,
        f"{RECEIVER}/bandwidth": 0.5 / acquisition.step,
        f"{RECEIVER}/unit": recording.unit,
    }
    if recording.transfer_function is not None and acquisition.cycles == 1:
        header[f"{RECEIVER}/transferFunction"] = recording.transfer_function
    if (recording.induction != 1).any():
        header[f"{RECEIVER}/inductionFactor"] = recording.induction
    return header


def read_header(file: Reader, recording: Recording) -> Header:
    """Read the scan's descriptions. A missing or malformed one keeps its placeholder."""
    acquisition = recording.acquisition
    frame = acquisition.samples * acquisition.step * len(acquisition.patch_of_period)
    base_frequency = file.number(f"{DRIVE}/baseFrequency", 0, np.inf)
    header = new_header(recording, base_frequency, round(acquisition.frame_duration / frame))
    for name in (*TEXTS, *_PARSERS):
        stored = file.first(name, _OLDER_NAMES.get(name, name))
        with contextlib.suppress(InputError, ValueError, OverflowError):
            if stored in file:
                header[name] = np.asarray(_PARSERS.get(name, str)(file.text(stored)))
    if acquisition.drive.frequency.shape[1] == 1:  # with more tones, the order of axes is in doubt
        with contextlib.suppress(ValueError):
            dividers = file.array(name := f"{DRIVE}/divider").clip(1, 2**62).round().astype(int)
            header[name] = dividers.reshape(header[name].shape)
    return header | _tracer(file)


def scanner_name(header: Header) -> str:
    """Join the header's facility and scanner name, which identify the scanner."""
    parts = (np.ravel(header.get(f"scanner/{part}", "")) for part in ("facility", "name"))
    return " ".join(dict.fromkeys(str(text).strip() for texts in parts for text in texts)).strip()


def plain_time(text: str) -> str:
    """Normalise an ISO time to UTC, without a zone and with three decimals."""
    moment = datetime.fromisoformat(re.sub(r"\s+UTC$", "", text))
    moment = moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    return moment.isoformat(timespec="milliseconds")


_PARSERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("study/uuid", "experiment/uuid"), lambda text: str(uuid.UUID(text))),
    **dict.fromkeys(("study/number", "experiment/number"), lambda text: np.int64(float(text))),
    **dict.fromkeys(("study/time", "acquisition/startTime"), plain_time),
    "scanner/boreSize": float,
}


def _tracer(file: Reader) -> Header:
    """Read the /tracer group with an entry for each tracer, or nothing if it is incomplete."""
    try:
        tracer = {
            name: file.array(name).ravel() for name in ("tracer/volume", "tracer/concentration")
        }
        unknown = np.full(len(tracer["tracer/volume"]), "n.a.")
        for name in ("tracer/name", "tracer/batch", "tracer/vendor", "tracer/solute"):
            tracer[name] = file.texts(name).ravel() if name in file else unknown
    except InputError:
        return {}
    with contextlib.suppress(InputError, ValueError, OverflowError):
        tracer["tracer/injectionTime"] = np.array(
            [*map(plain_time, file.texts("tracer/injectionTime").ravel())]
        )
    return tracer
