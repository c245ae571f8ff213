"""`inspect`: what a file is, as plain values that JSON can hold. Units are SI."""

import contextlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon import limits
from mpirecon.errors import InputError
from mpirecon.io import image_file, intermediates, transfer_files
from mpirecon.io.hdf5 import Reader, open_file
from mpirecon.io.mdf import acquisition as mdf_acquisition
from mpirecon.io.mdf import checks as mdf_checks
from mpirecon.io.mdf import layout as mdf_layout
from mpirecon.io.mdf import measurement as mdf_measurement
from mpirecon.io.mdf import scan as mdf_scan
from mpirecon.io.mdf.drive import read_drive
from mpirecon.io.provenance import Provenance, check_format_version
from mpirecon.physics.sequence import AXIS_NAMES

Facts = dict[str, Any]
LISTED_PATCHES = 1000


def describe(path: Path) -> Facts:
    facts: Facts = {"file": str(path)}
    if transfer_files.is_touchstone(path):
        return facts | _curves(path)
    with open_file(path) as file:
        if "stage" in file:
            return facts | _intermediate(file)
        if "concentration" in file or ("reconstruction" in file and "measurement" not in file):
            try:
                return facts | _image(file)
            except InputError as error:
                return facts | {"kind": "image", "problems": [str(error).removeprefix(f"{path}: ")]}
        if "frequencies" in file:
            return facts | _curves(path)
        if "version" not in file:
            mdf_scan.check_is_mdf(file)
        return facts | _scan(file)


def _scan(file: Reader) -> Facts:
    faults = mdf_checks.faults(file)
    facts: Facts = {"kind": "calibration" if "calibration" in file else "scan"}
    for part in (_origin, _sequence, _coverage, _frames, _corrections):
        with contextlib.suppress(InputError):  # it is among the faults
            facts |= part(file)
    facts |= {"reconstructable": not faults, "problems": faults}
    with contextlib.suppress(InputError):
        facts["inconsistencies"] = mdf_checks.departures(file)
    return facts


def _origin(file: Reader) -> Facts:
    names = {
        "mdf_version": "version",
        "study": "study/name",
        "experiment": "experiment/name",
        "scanner": "scanner/name",
        "topology": "scanner/topology",
    }
    facts: Facts = {key: file.text(name) for key, name in names.items()}
    facts["simulated"] = file.flag("experiment/isSimulation")
    return facts | (
        {"provenance": asdict(Provenance.read(file, "_provenance"))}
        if "_provenance" in file
        else {}
    )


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


def _coverage(file: Reader) -> Facts:
    acquisition = mdf_acquisition.read_acquisition(file)
    count = len(acquisition.offset)
    centres = (
        -(np.linalg.pinv(acquisition.gradient, 1e-5) @ acquisition.offset[..., None])[..., 0] + 0.0
    )
    facts: Facts = {
        "gradient_t_per_m": acquisition.gradient[0].tolist(),
        "frame_duration_s": acquisition.frame_duration,
        "patches": count,
    }
    if count > 1:
        facts["patch_centers_m"] = {
            str(n): centre for n, centre in enumerate(centres[:LISTED_PATCHES].tolist(), 1)
        }
    if count * acquisition.samples // acquisition.cycles <= limits.SAMPLES_PER_IMAGE:
        sequence = acquisition.sequence(np.arange(count))
        facts["image_axes"] = [AXIS_NAMES[axis] for axis in sequence.axes]
        facts["covered_fov_m"] = np.ptp(sequence.covered, axis=0).round(9).tolist()
        facts["covered_center_m"] = (sequence.covered.mean(axis=0).round(9) + 0.0).tolist()
    return facts


def _frames(file: Reader) -> Facts:
    layout = mdf_layout.read_layout(file)
    flags = mdf_measurement.Measurement(file, layout, 1).is_background
    return {
        "receive_channels": layout.channels,
        "domain": "time"
        if layout.bins is None
        else f"frequency, {len(layout.bins)} of {layout.samples // 2 + 1} bins",
        "frames": len(flags),
        "foreground_frames": int((~flags).sum()),
        "background_frames": int(flags.sum()),
    }


def _corrections(file: Reader) -> Facts:
    return {
        "background_corrected": file.flag("measurement/isBackgroundCorrected"),
        "transfer_function": mdf_scan.transfer_function_name(file) in file,
        "transfer_function_corrected": file.flag("measurement/isTransferFunctionCorrected"),
    }


def _intermediate(file: Reader) -> Facts:
    check_format_version(file, "format_version", intermediates.FORMAT_VERSION)
    record, signal = intermediates.read_record(file), intermediates.read_signal(file)
    return {
        "kind": "intermediate",
        "stage": file.text("stage"),
        "format_version": file.count("format_version", intermediates.FORMAT_VERSION),
        "images": signal.spectra.count,
        "patches": signal.sequence.patches,
        "kept_bins": int(signal.kept.sum()),
        "parameters": record.parameters | signal.findings.resolved,
        "uncertainty": signal.findings.uncertainty,
        "diagnostics": signal.findings.diagnostics,
        "provenance": asdict(record.provenance),
    }


def _image(file: Reader) -> Facts:
    image, provenance = image_file.read_image(file), image_file.read_provenance(file)
    total = sum(float(chunk.sum(dtype=float)) for chunk in image.frames.chunks())
    facts: Facts = {
        "kind": "ground truth" if "concentration" in file else "image",
        "images": image.frames.count,
        "size": image.grid.size.tolist(),
        "fov_m": image.grid.fov.tolist(),
        "center_m": image.grid.centre.tolist(),
        "frame_interval_s": image.timing.interval,
        "unit": image.unit,
        "integral_unit_litres": total / image.frames.count * image.grid.voxel_volume * 1e3,
    }
    if provenance:
        findings = image.findings
        facts |= {
            "stage": "deconvolve",
            "parameters": findings.resolved,
            "uncertainty": findings.uncertainty,
        }
        facts |= {"diagnostics": findings.diagnostics, "provenance": asdict(provenance)}
    return facts


def _curves(path: Path) -> Facts:
    curves = transfer_files.read_curves(path)
    return {
        "kind": "transfer function",
        "channels": len(curves.values),
        "points": len(curves.frequencies),
        "frequency_range_hz": curves.frequencies[[0, -1]].tolist(),
    }
