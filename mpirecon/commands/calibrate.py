"""`calibrate`: scans of a point sample, or a system matrix, to a tracer file and its picture."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from mpirecon.arrays import Array
from mpirecon.commands.inputs import input_files, naming_errors, open_signal
from mpirecon.config.model import SECTIONS, Config
from mpirecon.config.tracer_file import is_tracer_file, top_keys
from mpirecon.context import Context, log
from mpirecon.data.signal import Signal
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.errors import InputError
from mpirecon.estimation import sample_places
from mpirecon.estimation.point_calibration import POOR, PointCalibration, fit_points
from mpirecon.estimation.point_samples import PointSample, point_sample, sample_extent
from mpirecon.io.formats.saved_config import scanner_settings
from mpirecon.io.formats.tracer_text import tracer_as_yaml
from mpirecon.io.scans import open_calibration, open_source
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.ownership import FIT_PICTURE, picture_beside
from mpirecon.physics.sequence import AXIS_NAMES
from mpirecon.pipeline import Pipeline
from mpirecon.preprocess.selection import gradient_factors
from mpirecon.preprocess.stage import geometry

MATRIX_TOLERANCE = 0.02  # a system matrix that agrees with the gradient this well leaves it alone


@dataclass(frozen=True)
class SampleFacts:
    """What the user knows. size: one or three values, m. places: for each scan, m. iron: mol."""

    size: tuple[float, ...] | None = None
    places: tuple[tuple[float, ...], ...] = ()
    iron: float | None = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Measurement:
    signal: Signal
    sample: PointSample
    place: Array | None


def run_calibrate(
    scans: Sequence[Path],
    background: Path | None,
    facts: SampleFacts,
    output: Path,
    config: Config,
    context: Context,
) -> list[Path]:
    """Returns the files written."""
    if output.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{output}: the tracer file is YAML; name it .yaml")
    if not is_tracer_file(output) and top_keys(output) & {*SECTIONS, "scans"}:
        raise InputError(f"{output}: holds parameters, which would be lost; choose another name")
    if facts.places and len(facts.places) != len(scans):
        raise InputError(
            f"--place: give it once for each of the {len(scans)} scans, in their order"
        )
    picture = picture_beside(output, FIT_PICTURE)
    written = [output, *[picture] * config.output.picture]
    inputs = input_files(config, *scans, background)
    outputs = Outputs(written, [*inputs, *config.sources], {picture: FIT_PICTURE})
    with outputs, ExitStack() as files:
        measured: list[Measurement] = []
        for scan, place in zip(scans, facts.places or [None] * len(scans), strict=True):
            with naming_errors(scan, config):
                measured += _measurements(files, scan, background, facts, place, config, context)
            _check_alike(measured[0].signal, measured[-1].signal, scan)
        samples = [item.sample for item in measured]
        as_object = partial(_unexplained_by_images, measured, config, context)
        with naming_errors(scans[0], config):
            fit = fit_points(samples, config.particles.material, context, as_object)
        settings = scanner_settings(config) | _geometry(measured, fit, facts, config, context)
        settings.pop("channels", None)
        notes = _report(fit, samples, context)
        found = _calibration(fit, measured[0].signal, facts.name or output.stem, facts.iron)
        origin = f"From {', '.join(scan.name for scan in scans)}."
        outputs.write(output, tracer_as_yaml(found, settings, [origin, *notes]))
        if config.output.picture:
            from mpirecon.figures import point_figures, render  # matplotlib is slow to import

            figure = point_figures.fit_figure(samples, fit, found.name)
            outputs.write(written[1], render.to_bytes(figure))
    return written


def _measurements(
    files: ExitStack,
    scan: Path,
    background: Path | None,
    facts: SampleFacts,
    place: tuple[float, ...] | None,
    config: Config,
    context: Context,
) -> Iterator[Measurement]:
    """A point scan gives one, and a system matrix some of its places."""
    size = facts.size
    views = [(config, None if place is None else np.array((*place, 0)[:3]))]
    if "calibration" in files.enter_context(open_source(scan, config.preprocess)):
        matrix = files.enter_context(open_calibration(scan, config.preprocess))
        size = size or (None if matrix.sample_size is None else tuple(matrix.sample_size))
        stored = matrix.recording.foreground_frames
        numbers = (
            (stored if matrix.acquired is None else matrix.acquired[stored]).argsort().argsort()
        )
        views = []
        for n in sample_places.telling_places(
            matrix.positions, geometry(matrix.recording, config)[1]
        ):
            one = config.preprocess.model_copy(update={"frames": (int(numbers[n]) + 1,) * 2})
            views.append((replace(config, preprocess=one), matrix.positions[n]))
    if size is None:
        raise InputError(f"{scan}: the sample's extent is unknown; give it, as --sample-size 2mm")
    for settings, true_place in views:
        signal, _ = open_signal(files, scan, background, settings, context)
        if signal.faults and signal.faults[0].level == "bad":
            raise InputError(f"{scan}: unfit to calibrate on. {signal.faults[0].advice}")
        extent = sample_extent(size, signal.sequence)
        sample = point_sample(signal.sequence, signal.channels, signal.clearest, extent)
        yield Measurement(signal, sample, true_place)


def _unexplained_by_images(measured: list[Measurement], config: Config, context: Context) -> float:
    quiet = replace(context, warnings=[])
    return max(Pipeline(item.signal, config, quiet).residual.unexplained for item in measured)


def _check_alike(first: Signal, other: Signal, scan: Path) -> None:
    if (first.channels, first.sequence.axes) != (other.channels, other.sequence.axes):
        raise InputError(
            f"{scan}: it has other axes or receive channels than the first scan; "
            "calibrate on scans of one kind"
        )


def _geometry(
    measured: list[Measurement],
    fit: PointCalibration,
    facts: SampleFacts,
    config: Config,
    context: Context,
) -> dict[str, object]:
    """The parameters that put the samples where they really were."""
    known = [index for index, item in enumerate(measured) if item.place is not None]
    if not known:
        return {}
    true, axes = np.array([measured[n].place for n in known]), measured[0].signal.sequence.axes
    correction = sample_places.gradient_correction(fit.state.places[known], true, axes, context)
    if not facts.places and abs(correction - 1).max() < MATRIX_TOLERANCE:
        return {}
    factors = correction * gradient_factors(config.preprocess)
    flips = [AXIS_NAMES[axis] for axis in np.flatnonzero(factors < 0)]
    scale = abs(factors).round(4).tolist()
    mirrored = f", and mirrored along {' and '.join(flips)}" if flips else ""
    log.info("The gradient is the scan's times %s%s.", scale, mirrored)
    return {"gradient_scale": scale, "flip_axes": flips}


def _report(fit: PointCalibration, samples: list[PointSample], context: Context) -> list[str]:
    """Say what was found, and return the notes for the file."""
    places = " and ".join(map(sample_places.millimetres, fit.state.places))
    log.info("The sample is seen at %s.", places)
    log.info(
        "The tracer acts like %s. The residual is %.2f times the noise.", fit.tracer, fit.misfit
    )
    sample_places.warn_of_poor_places(samples, fit.state.places, context)
    if fit.unexplained > POOR and fit.misfit > 1.3:
        context.warn(
            f"The fit leaves {fit.unexplained:.1%} of the signal unexplained, so images will be "
            "smoother. Check --sample-size, the background and the transfer function."
        )
    return [f"The sample was seen at {places}.", *(f"Warning: {w}" for w in context.warnings)]


def _calibration(
    fit: PointCalibration, signal: Signal, name: str, iron: float | None
) -> TracerCalibration:
    return TracerCalibration(
        name,
        fit.tracer,
        fit.state.delay,
        float(np.angle(np.exp(1j * fit.state.phase))),
        dict(zip(signal.channels, fit.state.gains.tolist(), strict=True)),
        signal.scanner,
        tuple(signal.sequence.drive_frequencies.tolist()),
        fit.misfit,
        min(fit.unexplained, 1),
        None if iron is None else iron / fit.moment / 1e3,  # a cubic metre holds 1000 litres
        fit.static_field,
    )
