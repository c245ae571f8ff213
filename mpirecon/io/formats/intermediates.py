"""The HDF5 files between the stages. docs/stages.md describes them."""

import json
from dataclasses import asdict, astuple, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.data.estimates import Estimates
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.signal import AdaptedSignal, CoreResponse, Signal, Spectrum, Timing
from mpirecon.data.verdict import LEVELS, Verdict
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader, has_hdf5_signature, open_file
from mpirecon.io.formats.hdf5_writing import write_frames, write_values
from mpirecon.io.formats.mdf.header import scanner_name
from mpirecon.io.formats.provenance import (
    REMEDY,
    Provenance,
    Record,
    check_format_version,
    read_json,
)
from mpirecon.io.formats.stored_estimates import read_estimates
from mpirecon.io.store.atomic import Outputs
from mpirecon.methods.three_stage.angles import angles_of
from mpirecon.physics import debye
from mpirecon.physics.grid import Grid
from mpirecon.physics.line_sequence import LineSequence, is_line
from mpirecon.physics.selection_field import EXPONENTS, SelectionField
from mpirecon.physics.sequence import ScanSequence

FORMAT_VERSION = 3
STAGES = ("preprocess", "adapt", "core", "deconvolve")


@dataclass(frozen=True, eq=False)
class Intermediate:
    """The results of all stages up to `stage`. `adapted` is only needed for writing."""

    stage: str
    signal: Signal
    estimates: Estimates
    findings: Findings
    adapted: AdaptedSignal | None = None
    core: CoreResponse | None = None


def write_intermediate(
    outputs: Outputs, path: Path, content: Intermediate, record: Record, context: Context
) -> None:
    """Write a stage's file. Its signal is free of the receive chain, and later of relaxation."""
    signal, adapted, data = content.signal, content.adapted, content.core
    factor = 1 / content.estimates.chain.response(signal.sequence.omega)
    factor, damping = (
        (adapted.factor, adapted.damping) if adapted else (factor, np.ones(factor.shape))
    )
    values: dict[str, Any] = {
        "stage": content.stage,
        "format_version": FORMAT_VERSION,
        "parameters": json.dumps(record.parameters),
        "findings": json.dumps(asdict(content.findings)),
        "signal/channels": signal.channels,
        "signal/reference": signal.reference * factor,
        "signal/noise": signal.noise * abs(factor),
        "signal/snr": signal.snr,
        "signal/damping": damping,
        "signal/unit": signal.unit,
        "measured/clearest": signal.clearest.values,
        "measured/clearest_noise": signal.clearest.noise,
        "measured/transfer": np.ones(factor.shape) if signal.transfer is None else signal.transfer,
        "measured/precorrected": signal.precorrected,
        "measured/faults": json.dumps({"faults": [*map(astuple, signal.faults)]}),
    }
    stated = {
        "measured/stated_transfer": signal.stated_transfer,
        "measured/induction": signal.induction,
    }
    values |= {name: value for name, value in stated.items() if value is not None}
    values |= {f"header/{name}": value for name, value in record.header.items()}
    sequence = asdict(signal.sequence)
    distortion = sequence.pop("distortion") or {}
    values |= {f"sequence/{name}": value for name, value in sequence.items() if value is not None}
    values |= {f"sequence/distortion/{name}": value for name, value in distortion.items()}
    if signal.drift is not None:
        values["measured/drift"] = signal.drift
    values |= {f"timing/{name}": value for name, value in asdict(signal.timing).items()}
    spectra = signal.spectra.map(lambda chunk: chunk * factor)
    streams: dict[str, tuple[Frames, type]] = {"signal/spectra": (spectra, complex)}
    if data:
        values["core/reference"] = data.reference
        for group, grid in (("core/grid", data.grid), ("core/image_grid", data.image_grid)):
            values |= {f"{group}/{name}": getattr(grid, name) for name in ("size", "fov", "centre")}
        streams["core/entries"] = (data.entries, float)
    with outputs.hdf5(path) as (file, check):
        write_values(file, values)
        for name, (frames, dtype) in streams.items():
            write_frames(
                file.create_dataset(name, (frames.count, *frames.shape), dtype),
                frames,
                check,
                context,
            )
        record.provenance.finished(context).write(file, "provenance")


def check_stage(file: Reader, reader: str) -> str:
    """Return the stage that wrote the file: the one before `reader`, or any for `deconvolve`."""
    wanted, found = STAGES[STAGES.index(reader) - 1], file.text("stage")
    if found:
        check_format_version(file, "format_version", FORMAT_VERSION)
    if found != wanted and not (reader == "deconvolve" and found in STAGES[:-1]):
        what = f"the output of {found[:20]!r}" if found else "not an intermediate file"
        raise InputError(
            f"{file.path}: this is {what}, but '{reader}' reads the output of '{wanted}'; "
            f"the order of the stages is {', '.join(STAGES)}"
        )
    return found


def is_intermediate(path: Path) -> bool:
    if not has_hdf5_signature(path):
        return False
    with open_file(path) as file:
        return "stage" in file


def read_record(file: Reader) -> Record:
    header = {name.removeprefix("header/"): file.plain(name) for name in file.datasets("header")}
    return Record(header, read_json(file, "parameters"), Provenance.read(file, "provenance"))


def read_findings(file: Reader, name: str) -> Findings:
    content = read_json(file, name)
    parts = [content.get(part) for part in ("resolved", "uncertainty", "diagnostics")]
    if not all(isinstance(part, dict) for part in parts):
        raise file.error(name, "is damaged", REMEDY)
    return Findings(*parts)  # type: ignore[arg-type]


def read_stage(file: Reader) -> Intermediate:
    """Read a stage's file, restoring the signal as measured. Valid while the file is open."""
    stage, stored = file.text("stage"), read_signal(file)
    parameters, sequence = read_json(file, "parameters"), stored.sequence
    estimates = read_estimates(file, stored.findings, parameters, len(stored.channels))
    factor = estimates.chain.response(sequence.omega)
    if stage != "preprocess":
        method = str(parameters.get("adapt.method"))
        damping = _array(file, "signal/damping", factor.shape)
        if damping.min() <= 0:
            raise file.error("signal/damping", "must be positive", REMEDY)
        factor /= damping * debye.adaption(method, sequence.omega, estimates.tau, sequence.step)
    reference, noise = stored.reference * factor, stored.noise * abs(factor)
    estimated = {*estimates.findings().resolved, "core.gamma", "core.solver"}
    resolved = {k: v for k, v in stored.findings.resolved.items() if k not in estimated}
    signal = replace(
        stored,
        spectra=stored.spectra.map(lambda chunk: chunk * factor),
        reference=reference,
        noise=noise,
        clearest=Spectrum(reference, noise),
        findings=Findings(resolved, {}, stored.findings.diagnostics),
    )
    signal = replace(signal, scanner=scanner_name(read_record(file).header))
    signal = _with_measured(file, signal) if "measured" in file else signal
    core = _read_core(file, signal, stored.findings) if stage == "core" else None
    return Intermediate(stage, signal, estimates, stored.findings, core=core)


def _with_measured(file: Reader, signal: Signal) -> Signal:
    """Add the group /measured, which formats 2 and 3 have, to the signal."""
    shape, noise = signal.noise.shape, file.array("measured/clearest_noise", finite=False)
    if noise.shape != shape or not (noise > 0).all() or not np.isfinite(noise).any():
        raise file.error("measured/clearest_noise", f"must be positive, of shape {shape}", REMEDY)
    try:
        faults = tuple(Verdict(*fault) for fault in read_json(file, "measured/faults")["faults"])
        if any(fault.level not in LEVELS for fault in faults):
            raise ValueError("no such level")
    except (KeyError, TypeError, ValueError):
        raise file.error("measured/faults", "is damaged", REMEDY) from None
    if "measured/drift" in file:
        drift = _array(file, "measured/drift", (None, *shape), "fc")
        signal = replace(signal, drift=drift.astype(complex))
    if (name := "measured/stated_transfer") in file:
        signal = replace(signal, stated_transfer=_array(file, name, shape[1:], "fc"))
    if (name := "measured/induction") in file:
        signal = replace(signal, induction=_array(file, name, shape[1:2]))
    return replace(
        signal,
        clearest=Spectrum(_array(file, "measured/clearest", shape, "fc"), noise),
        transfer=_array(file, "measured/transfer", shape[1:], "fc"),
        precorrected=file.flag("measured/precorrected"),
        faults=faults,
    )


def read_signal(file: Reader) -> Signal:
    """Read the signal as it is stored. Valid while the file is open."""
    field = _array(file, "sequence/field", (None, None, 3))
    has_line = len(file.layout("sequence/gradient")[0]) == 4
    gradient = _array(file, "sequence/gradient", (len(field), None, 3, 3) if has_line else (3, 3))
    frequencies = _array(file, "sequence/drive_frequencies", (None,))
    channels = _array(file, "signal/channels", (None,))
    if (
        not (is_line(gradient).all() if has_line else np.linalg.matrix_rank(gradient) == 3)
        or not np.ptp(field, axis=1).any()
        or frequencies.min() <= 0
    ):
        raise file.error("sequence", "does not describe a moving field-free point or line", REMEDY)
    if not np.isin(channels, range(3)).all() or (np.diff(channels) <= 0).any():
        raise file.error("signal/channels", "must hold some of 0, 1 and 2, rising", REMEDY)
    rate, step = (
        _array(file, "sequence/field_rate", field.shape),
        file.number("sequence/step", 1e-12, 1),
    )
    sequence = (LineSequence if has_line else ScanSequence)(
        gradient, field, rate, step, frequencies
    )
    sequence = sequence if has_line else _with_selection_field(file, sequence)
    turns = frequencies * step * sequence.samples
    if (
        not 0.5 < turns.min() <= turns.max() < sequence.samples
        or not 1e-7 < sequence.sweep.max() < 100
        or not 1e-7 < abs(field).max() < 100
    ):
        raise file.error("sequence", "is not in SI units", REMEDY)
    shape = (sequence.patches, len(channels), len(sequence.omega))
    spectra = _frames(file, "signal/spectra", shape)
    noise = file.array("signal/noise", finite=False)
    if noise.shape != shape or not (noise > 0).all() or not np.isfinite(noise).any():
        raise file.error("signal/noise", f"must have shape {shape} and be positive", REMEDY)
    timing = Timing(
        _array(file, "timing/times", (spectra.count,)),
        file.number("timing/interval", 0, np.inf),
        file.count("timing/frames_per_image", limits.FRAMES),
    )
    reference = _array(file, "signal/reference", shape, "fc")
    return Signal(
        sequence,
        tuple(channels.astype(int).tolist()),
        spectra,
        reference,
        noise,
        _array(file, "signal/snr", shape),
        Spectrum(reference, noise),
        timing,
        file.text("signal/unit"),
        read_findings(file, "findings"),
    )


def _with_selection_field(file: Reader, sequence: ScanSequence) -> ScanSequence:
    """Add the patches' own gradients and a measured field, which format 3 has."""

    def regular(name: str, shape: tuple[int, ...]) -> Array:
        matrices = _array(file, f"sequence/{name}", shape)
        if (np.linalg.matrix_rank(matrices) < 3).any():
            raise file.error(f"sequence/{name}", "is singular", REMEDY)
        return matrices

    if "sequence/relative_gradients" in file:
        relative = regular("relative_gradients", (sequence.patches, 3, 3))
        sequence = replace(sequence, relative_gradients=relative)
    if "sequence/distortion" in file:
        distortion = SelectionField(
            regular("distortion/linear", (3, 3)),
            _array(file, "sequence/distortion/coefficients", EXPONENTS.shape),
            regular("distortion/to_sphere", (3, 3)),
            _array(file, "sequence/distortion/centre", (3,)),
        )
        sequence = replace(sequence, distortion=distortion)
    return sequence


def _read_core(file: Reader, signal: Signal, findings: Findings) -> CoreResponse:
    def grid(group: str, axes: tuple[int, ...]) -> Grid:
        size, fov, centre = (
            _array(file, f"{group}/{name}", (3,)) for name in ("size", "fov", "centre")
        )
        if (
            not 1 <= size.min() <= size.max() <= 4 * limits.GRID_SIDE
            or not 1e-6 < fov.min() <= fov.max() < 10
            or abs(centre).max() > 10
        ):
            raise file.error(group, "is not a grid", REMEDY)
        return Grid(size.astype(int), fov, centre, axes)

    target = lattice = grid("core/image_grid", signal.sequence.axes)
    if line := signal.sequence if isinstance(signal.sequence, LineSequence) else None:
        angles, unchanged = angles_of(line), np.ones(signal.noise.shape[1:])
        lattice = angles.grid_for(target)
        signal = angles.series(AdaptedSignal(signal, unchanged, unchanged, findings)).measured
    own = grid("core/grid", lattice.axes)
    if not all(
        map(np.allclose, own.identity(), lattice.fitted_to(signal.sequence.covered).identity())
    ):
        raise file.error("core/grid", "is not the covered part of /core/image_grid", REMEDY)
    gamma, solver = findings.resolved.get("core.gamma"), str(findings.resolved.get("core.solver"))
    if not isinstance(gamma, float):
        raise file.error("findings", "has no core.gamma", REMEDY)
    shape = (len(signal.channels), len(signal.sequence.drive_axes), *own.shape)
    entries, reference = _frames(file, "core/entries", shape), _array(file, "core/reference", shape)
    if entries.count != signal.spectra.count:
        raise file.error(
            "core/entries", "does not have a frame for each of /signal/spectra", REMEDY
        )
    return CoreResponse(
        signal,
        entries,
        reference,
        own,
        target,
        gamma,
        findings.uncertainty.get("core.gamma"),
        solver,
        line,
    )


def _array(file: Reader, name: str, shape: tuple[int | None, ...], kinds: str = "iuf") -> Array:
    values = file.array(name, kinds)
    if values.ndim != len(shape) or any(
        n not in (None, m) for n, m in zip(shape, values.shape, strict=True)
    ):
        raise file.error(name, f"has the wrong shape, {values.shape}", REMEDY)
    return values


def _frames(file: Reader, name: str, shape: tuple[int, ...]) -> Frames:
    stored, dtype = file.layout(name)
    if stored[1:] != shape or not stored[0] or dtype.kind not in "fc":
        raise file.error(
            name, f"has shape {stored}, not (frames, {', '.join(map(str, shape))})", REMEDY
        )
    return Frames(stored[0], shape, lambda start, stop: file.finite_part(name, slice(start, stop)))
