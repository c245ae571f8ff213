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
from mpirecon.data.signal import AdaptedSignal, CoreResponse, Signal, Spectrum, Timing
from mpirecon.data.verdict import LEVELS, Verdict
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader, holds
from mpirecon.io.formats.hdf5_writing import flattened, write_frames, write_values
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
_MEASURED = {"transfer": "CK", "stated_transfer": "CK", "induction": "C", "drift": "QPCK"}
"""The arrays of a signal that /measured holds as they are, by their axes. Any may be absent."""
_GRID = ("size", "fov", "centre")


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
    signal, adapted, core = content.signal, content.adapted, content.core
    chain = content.estimates.chain.response(signal.sequence.omega)
    factor = adapted.factor if adapted else 1 / chain
    tree: dict[str, Any] = {
        "stage": content.stage,
        "format_version": FORMAT_VERSION,
        "parameters": json.dumps(record.parameters),
        "findings": json.dumps(asdict(content.findings)),
        "header": record.header,
        "sequence": asdict(signal.sequence),
        "timing": asdict(signal.timing),
        "signal": {
            "channels": signal.channels,
            "reference": signal.reference * factor,
            "noise": signal.noise * abs(factor),
            "snr": signal.snr,
            "damping": adapted.damping if adapted else np.ones(factor.shape),
            "unit": signal.unit,
        },
        "measured": {
            **{name: getattr(signal, name) for name in _MEASURED},
            "transfer": np.ones(factor.shape) if signal.transfer is None else signal.transfer,
            "clearest": signal.clearest.values,
            "clearest_noise": signal.clearest.noise,
            "precorrected": signal.precorrected,
            "faults": json.dumps({"faults": [*map(astuple, signal.faults)]}),
        },
    }
    streams = [("signal/spectra", signal.spectra.map(lambda chunk: chunk * factor), "c16")]
    if core:
        tree["core"] = {
            "reference": core.reference,
            "grid": {name: getattr(core.grid, name) for name in _GRID},
            "image_grid": {name: getattr(core.image_grid, name) for name in _GRID},
        }
        streams.append(("core/entries", core.entries, "f8"))
    with outputs.hdf5(path) as (file, check):
        write_values(file, flattened(tree))
        for name, frames, dtype in streams:
            dataset = file.create_dataset(name, (frames.count, *frames.shape), dtype)
            write_frames(dataset, frames, check, context)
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
    return holds(path, "stage")


def read_record(file: Reader) -> Record:
    header = {name.removeprefix("header/"): file.plain(name) for name in file.datasets("header")}
    return Record(header, read_json(file, "parameters"), Provenance.read(file, "provenance"))


def read_findings(file: Reader, name: str) -> Findings:
    content = read_json(file, name)
    parts = [content.get(part) for part in ("resolved", "uncertainty", "diagnostics")]
    file.require(all(isinstance(part, dict) for part in parts), name, "is damaged", REMEDY)
    return Findings(*parts)  # type: ignore[arg-type]


def read_stage(file: Reader) -> Intermediate:
    """Read a stage's file, restoring the signal as measured. Valid while the file is open."""
    stage, stored = file.text("stage"), read_signal(file)
    parameters, sequence = read_json(file, "parameters"), stored.sequence
    estimates = read_estimates(file, stored.findings, parameters, len(stored.channels))
    factor = estimates.chain.response(sequence.omega)
    if stage != "preprocess":
        method = str(parameters.get("adapt.method"))
        damping = file.array("signal/damping", shape=factor.shape)
        file.require(damping.min() > 0, "signal/damping", "must be positive")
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
        scanner=scanner_name(read_record(file).header),
    )
    signal = _with_measured(file, signal) if "measured" in file else signal
    core = _read_core(file, signal, stored.findings) if stage == "core" else None
    return Intermediate(stage, signal, estimates, stored.findings, core=core)


def _with_measured(file: Reader, signal: Signal) -> Signal:
    """Add the group /measured, which formats 2 and 3 have, to the signal."""
    try:
        faults = tuple(Verdict(*fault) for fault in read_json(file, "measured/faults")["faults"])
    except (KeyError, TypeError):
        raise file.error("measured/faults", "is damaged") from None
    file.require(all(fault.level in LEVELS for fault in faults), "measured/faults", "is damaged")
    sizes = dict(zip("PCK", signal.noise.shape, strict=True))
    arrays: dict[str, Any] = {
        name: file.array(f"measured/{name}", "iufc", shape=tuple(map(sizes.get, axes)))
        for name, axes in _MEASURED.items()
        if f"measured/{name}" in file or name == "transfer"
    }
    return replace(
        signal,
        clearest=_spectrum(
            file, "measured/clearest", "measured/clearest_noise", signal.noise.shape
        ),
        precorrected=file.flag("measured/precorrected"),
        faults=faults,
        **arrays,
    )


def _spectrum(file: Reader, name: str, noise_name: str, shape: tuple[int, ...]) -> Spectrum:
    noise = file.array(noise_name, finite=False, shape=shape)
    file.require((noise > 0).all() and np.isfinite(noise).any(), noise_name, "must be positive")
    return Spectrum(file.array(name, "fc", shape=shape), noise)


def read_signal(file: Reader) -> Signal:
    """Read the signal as it is stored. Valid while the file is open."""
    file.remedy = REMEDY
    sequence, channels = _read_sequence(file), file.array("signal/channels", shape=(None,))
    file.require(
        np.isin(channels, range(3)).all() and (np.diff(channels) > 0).all(),
        "signal/channels",
        "must hold some of 0, 1 and 2, rising",
    )
    shape = (sequence.patches, len(channels), len(sequence.omega))
    spectra = file.frames("signal/spectra", shape, "fc")
    reference = _spectrum(file, "signal/reference", "signal/noise", shape)
    return Signal(
        sequence,
        tuple(channels.astype(int).tolist()),
        spectra,
        reference.values,
        reference.noise,
        file.array("signal/snr", shape=shape),
        reference,
        Timing(
            file.array("timing/times", shape=(spectra.count,)),
            file.number("timing/interval", 0, np.inf),
            file.count("timing/frames_per_image", limits.FRAMES),
        ),
        file.text("signal/unit"),
        read_findings(file, "findings"),
    )


def _read_sequence(file: Reader) -> ScanSequence:
    def array(name: str, *shape: int | None) -> Array:
        return file.array(f"sequence/{name}", shape=shape)

    def regular(name: str, *shape: int) -> Array:
        matrices = array(name, *shape, 3, 3)
        file.require(
            (np.linalg.matrix_rank(matrices) == 3).all(), f"sequence/{name}", "is singular"
        )
        return matrices

    field, frequencies = array("field", None, None, 3), array("drive_frequencies", None)
    rest = (
        field,
        array("field_rate", *field.shape),
        file.number("sequence/step", 1e-12, 1),
        frequencies,
    )
    file.require(np.ptp(field, axis=1).any(), "sequence/field", "does not change")
    sequence: ScanSequence
    if len(file.layout("sequence/gradient")[0]) == 4:
        gradient = array("gradient", len(field), None, 3, 3)
        file.require(is_line(gradient).all(), "sequence/gradient", "gives no field-free line")
        sequence = LineSequence(gradient, *rest)
    else:
        sequence = ScanSequence(regular("gradient"), *rest)
    if "sequence/relative_gradients" in file:
        sequence = replace(sequence, relative_gradients=regular("relative_gradients", len(field)))
    if "sequence/distortion" in file:
        distortion = SelectionField(
            regular("distortion/linear"),
            array("distortion/coefficients", *EXPONENTS.shape),
            regular("distortion/to_sphere"),
            array("distortion/centre", 3),
        )
        sequence = replace(sequence, distortion=distortion)
    turns = frequencies * sequence.step * sequence.samples
    file.require(
        0.5 < turns.min() <= turns.max() < sequence.samples
        and 1e-7 < sequence.sweep.max() < 100
        and 1e-7 < abs(field).max() < 100,
        "sequence",
        "is not in SI units",
    )
    return sequence


def _read_core(file: Reader, signal: Signal, findings: Findings) -> CoreResponse:
    def grid(group: str, axes: tuple[int, ...]) -> Grid:
        size, fov, centre = (file.array(f"{group}/{name}", shape=(3,)) for name in _GRID)
        file.require(
            1 <= size.min() <= size.max() <= 4 * limits.GRID_SIDE
            and 1e-6 < fov.min() <= fov.max() < 10
            and abs(centre).max() <= 10,
            group,
            "is not a grid",
        )
        return Grid(size.astype(int), fov, centre, axes)

    target = lattice = grid("core/image_grid", signal.sequence.axes)
    if line := signal.sequence if isinstance(signal.sequence, LineSequence) else None:
        angles, unchanged = angles_of(line), np.ones(signal.noise.shape[1:])
        lattice = angles.grid_for(target)
        signal = angles.series(AdaptedSignal(signal, unchanged, unchanged, findings)).measured
    own, covered = grid("core/grid", lattice.axes), lattice.fitted_to(signal.sequence.covered)
    file.require(
        all(map(np.allclose, own.identity(), covered.identity())),
        "core/grid",
        "is not the covered part of /core/image_grid",
    )
    gamma: Any = findings.resolved.get("core.gamma")
    file.require(isinstance(gamma, float), "findings", "has no core.gamma")
    shape = (len(signal.channels), len(signal.sequence.drive_axes), *own.shape)
    entries = file.frames("core/entries", shape, "f")
    file.require(
        entries.count == signal.spectra.count,
        "core/entries",
        "does not have a frame for each of /signal/spectra",
    )
    return CoreResponse(
        signal,
        entries,
        file.array("core/reference", shape=shape),
        own,
        target,
        gamma,
        findings.uncertainty.get("core.gamma"),
        str(findings.resolved.get("core.solver")),
        line,
    )
