"""`export` of a tracer file as a figure: its system functions, and the point spread at a place."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mpirecon.arrays import Array
from mpirecon.commands.inputs import input_files, opened_scan
from mpirecon.commands.selection import describe_extent
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.errors import InputError
from mpirecon.figures import drawing
from mpirecon.figures.colours import Scale
from mpirecon.figures.image_pictures import sheet
from mpirecon.figures.panels import Panel
from mpirecon.figures.planes import View, planes_of
from mpirecon.io.store.atomic import Outputs
from mpirecon.numerics.data_steps import NormalEquationsSolver
from mpirecon.numerics.operator import Diagonal, as_real
from mpirecon.physics.sequence import AXIS_NAMES
from mpirecon.pipeline import SIGNAL_SECTIONS, Pipeline

RANKS = (0, 3, 8, 20, 50)  # by strength, of the bins that are drawn unless others are chosen
PROBES = 12  # places by which the bins are ranked


def draw_model(
    like: Path,
    target: Path,
    frequencies: Sequence[float],
    place: Sequence[float],
    config: Config,
    context: Context,
) -> None:
    """Draw for the sequence of the scan `like`. frequencies: Hz. place: m, or () for the centre."""
    config = config.changed("scanner", trust_calibration=True)
    inputs = input_files(config, like, sections=SIGNAL_SECTIONS)
    with (
        Outputs([target], [*inputs, *config.sources]) as outputs,
        opened_scan(like, None, config, context, "", inputs, for_image=False) as (pipeline, _),
    ):
        grid = pipeline.grid
        point = np.array(grid.centre, float)
        point[[0, 1, 2] if len(place) == 3 else list(grid.axes)[: len(place)]] = place
        if (abs(point - grid.centre) > grid.fov / 2).any():
            raise InputError(f"--point: lies outside the field of view, {describe_extent(grid)}")
        voxel = [int(abs(grid.coordinates(axis) - point[axis]).argmin()) for axis in range(3)]
        views = [View(axes, voxel[3 - sum(axes)]) for axes in planes_of(grid)]
        functions = _system_functions(pipeline, frequencies, views[0])
        spread = _point_spread(pipeline, point)
        title = f"a point at {', '.join(f'{1e3 * point[axis]:z.3g}' for axis in grid.axes)} mm"
        spreads = [Panel(spread, grid, view, title) for view in views]
        parts = [
            sheet(functions, [Scale.of(np.ones(1))], 170, "|system function| / largest"),
            sheet([spreads], [Scale.of(spread, is_signed=True)], 280, "point spread / peak"),
        ]
        outputs.write(target, drawing.encoded(drawing.below(parts, centred=True), target.suffix))


def _system_functions(
    pipeline: Pipeline, frequencies: Sequence[float], view: View
) -> list[list[Panel]]:
    """For each channel of the first patch, the magnitudes in the bins nearest to `frequencies`."""
    signal, model, grid = pipeline.signal, pipeline.model, pipeline.grid
    hertz, strength = signal.sequence.omega / (2 * np.pi), np.zeros(model.bins.shape)
    if max(frequencies, default=0) > hertz[-1]:
        raise InputError(
            f"--frequency: the scan ends at {hertz[-1] / 1e3:g} kHz; choose a lower one"
        )
    probes = np.random.default_rng(0).choice(grid.points(), PROBES)
    strength[model.bins] = np.linalg.norm(model.point_spectra(probes, model.bins), axis=0)
    rows = []
    for channel, snr in enumerate((strength / signal.noise)[0]):
        known, wanted = np.flatnonzero(model.bins[0, channel]), np.zeros(model.bins.shape, bool)
        chosen = [known[abs(hertz[known] - one).argmin()] for one in frequencies if known.size]
        wanted[0, channel, chosen or np.argsort(-snr).take(RANKS, mode="clip")] = True
        sizes = abs(model.columns(grid, wanted := wanted & model.bins)).T.reshape(-1, *grid.size, 1)
        names = (
            f"{AXIS_NAMES[signal.channels[channel]]}, {f / 1e3:.1f} kHz"
            for f in hertz[wanted[0, channel]]
        )
        rows.append(
            [
                Panel(x / (x.max() or 1), grid, view, name)
                for x, name in zip(sizes, names, strict=True)
            ]
        )
    return rows


def _point_spread(pipeline: Pipeline, point: Array) -> Array:
    """The Tikhonov image (nx, ny, nz, 1) of a point, regularised for the scan's signal-to-noise."""
    signal, model, grid = pipeline.signal, pipeline.model, pipeline.grid
    weights = (1 / signal.noise[model.bins]).repeat(2)
    solver = NormalEquationsSolver(
        Diagonal(weights) @ model.operator(grid), 1e-5, 300, lambda _: None
    )
    step = solver.bind(as_real(model.point_spectra(point[None], model.bins)) * weights)
    nu = solver.norm / np.sum(abs(signal.reference / signal.noise) ** 2)
    image = step(np.zeros((1, *grid.shape)), np.array([nu]))
    return np.reshape(image / image.max(), (*grid.size, 1))
