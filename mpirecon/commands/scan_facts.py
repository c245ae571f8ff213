"""Describing a scan or a calibration for `inspect`, the main facts first. Units are SI."""

import contextlib
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from mpirecon import limits
from mpirecon.config.preprocess import Preprocess
from mpirecon.config.values import counted
from mpirecon.data.recording import Acquisition, lattice_of
from mpirecon.errors import InputError
from mpirecon.io.formats.bruker.folder import FolderReader
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf import acquisition as mdf_acquisition
from mpirecon.io.formats.mdf import checks as mdf_checks
from mpirecon.io.formats.mdf import layout as mdf_layout
from mpirecon.io.formats.mdf import measurement as mdf_measurement
from mpirecon.io.formats.mdf import positions as mdf_positions
from mpirecon.io.formats.mdf import scan as mdf_scan
from mpirecon.io.formats.mdf.acquisition import is_calibration
from mpirecon.io.formats.mdf.calibration import read_system_matrix
from mpirecon.io.formats.mdf.drive import read_drive
from mpirecon.io.formats.mdf.sample import read_sample_size
from mpirecon.io.formats.provenance import Provenance
from mpirecon.physics.line_sequence import SINGULAR
from mpirecon.physics.sequence import AXIS_NAMES
from mpirecon.preprocess.geometry.receivers import find_receivers

Facts = dict[str, Any]
FEW_POSITIONS = 27  # three along each axis, which is too coarse for a system matrix
LISTED_PATCHES = 1000  # the most that `inspect` lists, since a frame may have millions of periods


def scan_facts(file: Reader, read_samples: bool = True) -> Facts:
    faults = mdf_checks.faults(file, read_samples)
    kind = "calibration" if is_calibration(file) else "scan"
    details: Facts = {}
    parts = (_frames, _calibration, _coverage, _corrections, _receivers, _sequence, _origin)
    for part in parts:
        with contextlib.suppress(InputError):  # it is among the faults
            details |= part(file)
    with contextlib.suppress(InputError):
        details["inconsistencies"] = [*file.notes, *mdf_checks.departures(file)]
    first = {"kind": kind, "summary": _summary(kind, details), "reconstructable": not faults}
    advice = _advice(kind, details, not faults)
    if kind == "calibration" and read_samples:
        advice += _assumptions(file)
    return first | {"problems": faults, "advice": advice} | details


def extent_text(metres: list[float]) -> str:
    return " x ".join(f"{round(length * 1e3, 1):g}" for length in metres) + " mm"


def _summary(kind: str, facts: Facts) -> str:
    """Write a sentence such as "A simulated 2D scan of 24 x 24 mm with 20 frames"."""
    axes = [AXIS_NAMES.index(name) for name in facts.get("image_axes", [])]
    words = ["A", *["simulated"] * facts.get("simulated", False), *[f"{len(axes)}D"] * bool(axes)]
    words += ["field-free-line"] * (facts.get("field_free_region") == "line") + [kind]
    if "positions" in facts:
        words += ["at", counted(facts["positions"], "position")]
    elif axes:
        words += ["of", extent_text([facts["covered_fov_m"][axis] for axis in axes])]
    if facts.get("line_angles", 1) > 1:
        words += ["from", counted(facts["line_angles"], "angle")]
    elif facts.get("patches", 1) > 1:
        words += ["in", counted(facts["patches"], "patch", "patches")]
    if "frames" in facts:
        counts = [counted(facts["foreground_frames"], "frame")] * (kind == "scan")
        counts.append(counted(facts["background_frames"], "empty frame"))
        words += ["with", " and ".join(counts)]
    return " ".join(words) + "."


def _advice(kind: str, facts: Facts, is_usable: bool) -> list[str]:
    """List what a good image needs that the file does not hold."""
    if kind == "calibration":
        further = " It fills a grid, so 'run' also takes it as --system-matrix."
        usual = "Give this file to 'mpirecon calibrate', and its result to 'run' as --tracer."
        return [usual + further * facts.get("fills_grid", False)] * is_usable
    advice = []
    if facts.get("background_frames") == 0 and facts.get("background_corrected") is False:
        advice.append("There are no empty frames; give an empty scan with --background.")
    has_chain = ("transfer_function", "transfer_function_corrected", "simulated")
    if all(facts.get(key) is False for key in has_chain):
        advice.append(
            "There is no transfer function; give one with preprocess.analog_transfer_function, "
            "or a calibration with --system-matrix."
        )
    return advice


def _frames(file: Reader) -> Facts:
    layout = mdf_layout.read_layout(file)
    flags = mdf_measurement.Measurement(file, layout, 1).is_background
    return {
        "frames": len(flags),
        "foreground_frames": int((~flags).sum()),
        "background_frames": int(flags.sum()),
    }


def _calibration(file: Reader) -> Facts:
    if not is_calibration(file):
        return {}
    is_hybrid = mdf_acquisition.is_hybrid(file)
    values = mdf_positions.read_fields(file) if is_hybrid else mdf_positions.read_positions(file)
    facts: Facts = {"positions": len(values)}
    coordinates, indices = lattice_of(values)
    nodes = math.prod(map(len, coordinates))
    facts["fills_grid"] = len(np.unique(indices, axis=0)) == nodes > FEW_POSITIONS
    with contextlib.suppress(InputError):
        facts["calibration_size"] = mdf_layout.read_calibration_size(file).tolist()
    quantity = "offset_field_t" if is_hybrid else "position_m"
    facts[f"lowest_{quantity}"] = (values.min(axis=0).round(9) + 0.0).tolist()
    facts[f"highest_{quantity}"] = (values.max(axis=0).round(9) + 0.0).tolist()
    if (sample_size := read_sample_size(file)) is not None:
        facts["sample_size_m"] = sample_size.tolist()
    return facts | {"stores_snr": mdf_scan.snr_name(file) in file}


def _assumptions(file: Reader) -> list[str]:
    """List the warnings that a reconstruction with this calibration would give."""
    with contextlib.suppress(InputError):
        matrix = read_system_matrix(file)
        notes = [note for note in (*matrix.notes, matrix.size_note) if note not in file.notes]
        return [note.removeprefix(f"{file.path}: ") for note in notes if note]
    return []


def _coverage(file: Reader) -> Facts:
    acquisition = mdf_acquisition.read_acquisition(file)
    count, facts = len(acquisition.offset), Facts()
    if count * acquisition.samples // acquisition.cycles <= limits.SAMPLES_PER_IMAGE:
        sequence = acquisition.sequence(np.arange(count))
        facts["image_axes"] = [AXIS_NAMES[axis] for axis in sequence.axes]
        facts["covered_fov_m"] = np.ptp(sequence.covered, axis=0).round(9).tolist()
        facts["covered_center_m"] = (sequence.covered.mean(axis=0).round(9) + 0.0).tolist()
    facts |= {"frame_duration_s": acquisition.frame_duration, "patches": count}
    inverse = np.linalg.pinv(acquisition.gradient, SINGULAR if acquisition.has_line else 1e-5)
    centres = -(inverse @ acquisition.offset[..., None])[:LISTED_PATCHES, :, 0] + 0.0
    if count > 1 and (centres.any() or not acquisition.has_line):
        facts["patch_centers_m"] = {str(n): at for n, at in enumerate(centres.tolist(), 1)}
    if not acquisition.has_line and not np.allclose(acquisition.gradient, acquisition.gradient[0]):
        own = acquisition.gradient[:LISTED_PATCHES].diagonal(axis1=1, axis2=2).tolist()
        facts["patch_gradients_t_per_m"] = {str(n): slopes for n, slopes in enumerate(own, 1)}
    facts |= _line(acquisition) if acquisition.has_line else {"field_free_region": "point"}
    return facts | {"gradient_t_per_m": (acquisition.gradient[0] + 0.0).tolist()}


def _line(acquisition: Acquisition) -> Facts:
    angles = len(np.unique(acquisition.gradient_steps.reshape(-1, 9).round(7) + 0.0, axis=0))
    stepped = "from period to period" if angles > 1 else "none"
    return {
        "field_free_region": "line",
        "line_angles": angles,
        "line_rotation": stepped if acquisition.rotation is None else "within each period",
    }


def _corrections(file: Reader) -> Facts:
    return {
        "background_corrected": file.flag("measurement/isBackgroundCorrected"),
        "transfer_function": mdf_scan.transfer_function_name(file) in file,
        "transfer_function_corrected": file.flag("measurement/isTransferFunctionCorrected"),
    }


def _receivers(file: Reader) -> Facts:
    layout = mdf_layout.read_layout(file)
    facts: Facts = {"receive_channels": layout.channels}
    with contextlib.suppress(InputError):
        axes = find_receivers(mdf_scan.read_empty_scan(file), Preprocess())
        facts["receivers"] = ["unused" if axis is None else AXIS_NAMES[axis] for axis in axes]
    if layout.bins is None:
        return facts | {"domain": "time"}
    return facts | {"domain": f"frequency, {len(layout.bins)} of {layout.samples // 2 + 1} bins"}


def _sequence(file: Reader) -> Facts:
    periods = mdf_acquisition.read_periods(file)
    drive = read_drive(file, periods)
    tones = [
        {
            "axis": AXIS_NAMES[axis],
            "waveform": "triangle" if drive.triangle[axis, tone] else "sine",
            "frequency_hz": float(drive.frequency[axis, tone]),
            "amplitude_t": float(abs(drive.strength[:, axis, tone]).max()),
            "phase_rad": float(drive.phase[0, axis, tone]),
        }
        for axis, tone in np.argwhere(drive.strength.any(axis=0))
    ]
    return {
        "drive": tones,
        "samples_per_period": mdf_acquisition.read_samples(file),
        "sampling_rate_hz": 1 / mdf_acquisition.read_step(file),
        "periods_per_frame": periods,
    }


def _origin(file: Reader) -> Facts:
    names = {
        "study": "study/name",
        "experiment": "experiment/name",
        "scanner": "scanner/name",
        "topology": "scanner/topology",
    }
    facts: Facts = {key: file.text(name) for key, name in names.items()}
    facts["simulated"] = file.flag("experiment/isSimulation")
    if isinstance(file, FolderReader):
        return facts | {"format": "Bruker ParaVision"}
    facts |= {"format": "MDF", "mdf_version": file.text("version")}
    if linked := file.files()[1:]:
        facts["linked_files"] = [*map(str, linked)]
    if "_provenance" in file:
        facts["provenance"] = asdict(Provenance.read(file, "_provenance"))
    return facts
