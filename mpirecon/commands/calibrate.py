"""`calibrate`: scans of a small sample, or of a study's objects, to a tracer file."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.report import scanner_report
from mpirecon.calibration.samples.positions import millimetres
from mpirecon.calibration.samples.summary import calibrate_samples, with_origin
from mpirecon.calibration.scan_model import calibrate_objects, estimate_doubt
from mpirecon.commands.calibration_inputs import read_samples, sound_signal
from mpirecon.commands.inputs import input_files, naming_errors
from mpirecon.config.model import SECTIONS, Config
from mpirecon.config.reconstruction import LARGEST_SAMPLE
from mpirecon.config.tracer_file import is_tracer_file, top_keys
from mpirecon.config.values import Number, option_numbers
from mpirecon.context import Context, log
from mpirecon.data.signal import Signal
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.errors import InputError
from mpirecon.figures import drawing
from mpirecon.figures.calibration_figure import calibration_figure
from mpirecon.io.formats.saved_config import SETTINGS, portable, scanner_settings
from mpirecon.io.formats.tracer_arrays import read_tracer
from mpirecon.io.formats.tracer_text import tracer_as_yaml
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.ownership import FIT_PICTURE, picture_beside
from mpirecon.physics.scanner import Scanner
from mpirecon.physics.sequence import AXIS_NAMES
from mpirecon.preprocess.selection import gradient_factors

POOR = 0.15  # the share of the signal left unpredicted at which images suffer plainly


@dataclass(frozen=True)
class SampleFacts:
    """What the user knows. size: one or three values, m. places: for each scan, m. iron: mol.

    are_objects: the scans show objects of unknown shape, and no small sample.
    """

    size: tuple[float, ...] | None = None
    places: tuple[tuple[float, ...], ...] = ()
    iron: float | None = None
    name: str | None = None
    are_objects: bool = False

    @classmethod
    def parsed(
        cls, size: Any, places: Iterable[Any], iron: Any, name: str | None, are_objects: bool
    ) -> "SampleFacts":
        """Take quantities as numbers in SI units, or as texts with units."""
        extent, place, amount = (
            Number(0, LARGEST_SAMPLE, "m"),
            Number(-1, 1, "m"),
            Number(1e-15, 0.1, "mol"),
        )
        return cls(
            None if size is None else option_numbers("--sample-size", size, extent, 1, 3),
            tuple(option_numbers("--place", one, place, 2, 3) for one in places),
            None if iron is None else option_numbers("--iron", iron, amount, 1)[0],
            name,
            are_objects,
        )


@dataclass(frozen=True, eq=False)
class Outcome:
    """notes: whole sentences. example: the arguments of `calibration_figure` after the first.

    settings: the keys of `preprocess` that it holds for.
    """

    known: TracerCalibration
    notes: list[str]
    example: tuple[Array, Array]
    settings: dict[str, object] = field(default_factory=dict)


def run_calibrate(
    scans: Sequence[Path],
    background: Path | None,
    facts: SampleFacts,
    output: Path,
    config: Config,
    context: Context,
) -> list[Path]:
    """Returns the files written."""
    inputs = [*input_files(config, *scans, background), *config.sources]
    outputs, written = calibration_outputs(output, inputs, config.output.picture)
    with outputs:
        facts = replace(facts, name=facts.name or output.stem)
        write_calibration(outputs, written, calibrated(scans, background, facts, config, context))
    return written


def calibrated(
    scans: Sequence[Path],
    background: Path | None,
    facts: SampleFacts,
    config: Config,
    context: Context,
) -> Outcome:
    if facts.places and len(facts.places) != len(scans):
        raise InputError(
            f"--place: give it once for each of the {len(scans)} scans, in their order"
        )
    with ExitStack() as files:
        fit = _from_objects if facts.are_objects else _from_samples
        found = fit(files, scans, background, facts, config, context)
    for note in found.notes:
        log.info(note)
    notes = [f"From {', '.join(scan.name for scan in scans)}.", *found.notes]
    notes += [f"Warning: {warning}" for warning in context.warnings]
    return replace(found, notes=notes, settings=_settings(found.known, config))


def calibration_outputs(
    output: Path, inputs: Iterable[Path], with_picture: bool
) -> tuple[Outputs, list[Path]]:
    """For the tracer file and its picture; and their paths in that order."""
    if output.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{output}: the tracer file is YAML; name it .yaml")
    if not is_tracer_file(output) and top_keys(output) & {*SECTIONS, "scans"}:
        raise InputError(f"{output}: holds parameters, which would be lost; choose another name")
    picture = picture_beside(output, FIT_PICTURE)
    paths = [output, *[picture] * with_picture]
    return Outputs(paths, inputs, {picture: FIT_PICTURE}), paths


def write_calibration(outputs: Outputs, paths: Sequence[Path], found: Outcome) -> None:
    """`outputs` and `paths` are those of `calibration_outputs`."""
    text, *pictures = paths
    settings = {name: portable(value, text.parent) for name, value in found.settings.items()}
    outputs.write(text, tracer_as_yaml(found.known, settings, found.notes))
    for picture in pictures:
        outputs.write(picture, fit_picture(found))


def fit_picture(found: Outcome) -> bytes:
    return drawing.png(calibration_figure(found.known, *found.example))


def _from_samples(
    files: ExitStack,
    scans: Sequence[Path],
    background: Path | None,
    facts: SampleFacts,
    config: Config,
    context: Context,
) -> Outcome:
    if config.scanner.calibration:
        context.warn(
            "The scanner is fitted to the samples, so only the gradient is taken from --scanner."
        )
    read = []
    for scan, place in zip(scans, facts.places or [None] * len(scans), strict=True):
        with naming_errors(scan, config):
            read.append(read_samples(files, scan, background, facts.size, place, config, context))
        _check_alike(read[0].signal, read[-1].signal, scan)
    with naming_errors(scans[0], config):
        sets = [each.samples for each in read]
        found = calibrate_samples(sets, str(facts.name), config.particles.material, context)
    known = with_origin(found.known, read[0].signal)
    if iron := facts.iron or read[0].iron:
        known = replace(known, iron_factor=iron / found.moment / 1e3)  # 1 m³ holds 1000 litres
    if read[0].is_hybrid:  # its fields are a spectrometer's, and no scanner's
        drive = known.fields.drive_gain, known.fields.drive_phase
        known = replace(known, fields=Scanner(np.eye(3), np.zeros(3), *drive))
    notes = scanner_report(known)
    if all(len(samples.spectra) == 1 for samples in sets):
        notes.insert(
            0, f"The sample was seen at {' and '.join(map(millimetres, found.positions))}."
        )
    notes.append(
        f"The particle model leaves {100 * found.fit.error:.1f} % of the signal unexplained. The "
        f"residual is {found.fit.misfit:.2f} times the noise."
    )
    if len(found.positions) == 1:
        notes.append("One position allows no cross-validation; nine give a better image.")
    elif found.left_out is not None:
        count, percent = len(found.positions), 100 * found.left_out
        notes.append(f"Cross-validation error: {percent:.1f} % ({count} positions).")
    if known.unexplained > POOR:
        context.warn(
            f"The calibration misses {known.unexplained:.0%} of the signal, so images will be "
            "blurred. Check --sample-size, the positions and the background."
        )
    return Outcome(known, notes, found.fit.example)


def _from_objects(
    files: ExitStack,
    scans: Sequence[Path],
    background: Path | None,
    facts: SampleFacts,
    config: Config,
    context: Context,
) -> Outcome:
    if facts.size or facts.places or facts.iron:
        raise InputError(
            "--objects: an object of unknown shape tells no size, place or amount; leave out "
            "--sample-size, --place and --iron, or calibrate on a small sample"
        )
    signals = []
    for scan in scans:
        with naming_errors(scan, config):
            signals.append(sound_signal(files, scan, background, config, context))
        _check_alike(signals[0], signals[-1], scan)
    scanner = read_tracer(Path(name)) if (name := config.scanner.calibration) else None
    with naming_errors(scans[0], config):
        known, fit = calibrate_objects(signals, scanner, str(facts.name), config, context)
    note = f"The images leave a residual of {fit.misfit:.2f} times the noise."
    if (doubt := estimate_doubt(fit)) is not None:
        context.warn(doubt.advice)
    return Outcome(known, [*scanner_report(known), note], (fit.example, fit.omega))


def _check_alike(first: Signal, other: Signal, scan: Path) -> None:
    if (first.channels, first.sequence.axes) != (other.channels, other.sequence.axes):
        raise InputError(
            f"{scan}: it has other axes or receive channels than the first scan; "
            "calibrate on scans of one kind"
        )


def _settings(known: TracerCalibration, config: Config) -> dict[str, object]:
    """The keys of `preprocess` that the calibration holds for, with the gradient that it found."""
    settings = scanner_settings(config)
    settings |= {
        name: getattr(config.preprocess, name)
        for name in SETTINGS
        if config.scanner.calibration and f"preprocess.{name}" in config.locations
    }
    settings.pop("channels", None)
    correction = known.fields.gradient_map.diagonal()
    if (correction == 1).all():
        return settings
    factors = correction * gradient_factors(config.preprocess)
    flips = [AXIS_NAMES[axis] for axis in np.flatnonzero(factors < 0)]
    return settings | {"gradient_scale": abs(factors).round(8).tolist(), "flip_axes": flips}
