"""`sweep`: reconstruct scans over a grid of parameters, sharing the stages that do not change."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.commands.single_stage import continued_config
from mpirecon.commands.study.cluster import ClusterLost
from mpirecon.commands.study.sweep_axes import TAU_KEYS, Axes, parser_of
from mpirecon.commands.study.sweep_points import Point as Point
from mpirecon.commands.study.sweep_points import PointIndex, Task, run_task
from mpirecon.commands.study.sweep_points import Subject as Subject
from mpirecon.commands.study.workers import Failure, Workers
from mpirecon.config.loading import Layer, Setting, build_config
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.intermediates import is_intermediate
from mpirecon.pipeline import CORE_SECTIONS, CORE_UNUSED, SIGNAL_SECTIONS

SMALLEST_TASK = 8  # points, so that they outweigh the shared stages, which each task repeats
LARGEST_TASK = 64  # points, so that progress shows and a crash loses little


@dataclass(frozen=True)
class Sweep:
    """The results. values: the parsed values of each varied key. points: by their index."""

    subjects: Sequence[Subject]
    values: Axes
    points: dict[PointIndex, Point]
    failures: list[Failure]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.subjects), *map(len, self.values.values())

    def scores(self, name: str) -> Array:
        """Return a column of the table as an array of `shape`, with NaN for missing values."""
        cells = [
            self.points[point_index].cells.get(name, np.nan)
            for point_index in np.ndindex(self.shape)
        ]
        return np.array(cells, float).reshape(self.shape)


def run_sweep(
    subjects: Sequence[Subject],
    axes: Axes,
    layers: Sequence[Layer],
    workers: Workers,
    context: Context,
) -> Sweep:
    """Reconstruct each subject at each combination of values. A failure spares other points.

    `layers` are the parameters from files and from --set.
    """
    if len(subjects) * math.prod(map(len, axes.values())) > limits.SWEEP_POINTS:
        raise InputError(
            f"--vary: over the limit of {limits.SWEEP_POINTS} reconstructions; use fewer values"
        )
    values = {key: [_parsed(key, value) for value in given] for key, given in axes.items()}
    variants: dict[PointIndex, tuple[Subject, Config]] = {}
    outcomes: dict[PointIndex, Any] = {}
    for index in np.ndindex(len(subjects), *map(len, axes.values())):
        varied = {key: axes[key][at] for key, at in zip(axes, index[1:], strict=True)}
        try:
            variants[index] = _variant(subjects[index[0]], varied, layers, context)
        except InputError as error:
            outcomes[index] = Failure.of(error)
    if not variants:
        raise InputError(next(iter(outcomes.values())).message)
    for failure in outcomes.values():
        context.warn(failure.message)
    if any(key.startswith("core.") for key in axes) and all(
        config.deconvolve.data_term == "signal" for _, config in variants.values()
    ):
        context.warn(CORE_UNUSED)
    tasks = _tasks(variants, workers.count)
    try:
        while tasks:
            tasks = _run(tasks, workers, outcomes, context)
    except ClusterLost as error:
        context.warn(f"{error}. The points that are finished are kept.")
        outcomes = dict.fromkeys(variants, Failure(str(error))) | outcomes
    points = {
        point_index: Point({"status": "failed", "message": outcome.message})
        if isinstance(outcome, Failure)
        else outcome
        for point_index, outcome in outcomes.items()
    }
    failures = [outcome for outcome in outcomes.values() if isinstance(outcome, Failure)]
    return Sweep(subjects, values, points, failures)


def _parsed(key: str, value: Any) -> Any:
    with contextlib.suppress(ValueError):  # its point is refused
        return parser_of(key)(value)
    return value


def _variant(
    subject: Subject,
    varied: dict[str, Any],
    layers: Sequence[Layer],
    context: Context,
) -> tuple[Subject, Config]:
    """Build one point's parameters, on top of the stored ones if the subject is a stage's file."""
    from_file, assigned = layers
    if "particles.diameter" in varied:  # or each wrong one would be corrected
        from_file = {"particles.model": Setting("debye", "--vary")} | from_file
    taus = [(n, parser_of(key)(varied[key])) for n, key in enumerate(TAU_KEYS) if key in varied]
    subject = replace(subject, taus=tuple(taus))
    own = {key: Setting(value, "--vary") for key, value in varied.items() if key not in TAU_KEYS}
    if not is_intermediate(subject.scan):
        return subject, build_config(from_file, assigned, own)
    with open_file(subject.scan) as file:
        if taus and file.text("stage") != "preprocess":
            raise InputError(f"{subject.scan}: is adapted already; vary τ from the file before it")
        return subject, continued_config(file, "deconvolve", [from_file, assigned | own], context)


def _tasks(variants: dict[PointIndex, tuple[Subject, Config]], workers: int) -> list[Task]:
    """Group the points that share their preprocessing into tasks, about two for each worker."""
    groups: dict[tuple[Subject, str], list[tuple[PointIndex, Config]]] = {}
    for index in sorted(variants, key=lambda index: _key(variants[index][1], CORE_SECTIONS)):
        subject, config = variants[index]
        groups.setdefault((subject, _key(config, SIGNAL_SECTIONS)), []).append((index, config))
    size = min(max(-(-len(variants) // (2 * workers)), SMALLEST_TASK), LARGEST_TASK)
    return [
        (subject, group[start : start + size])
        for (subject, _), group in groups.items()
        for start in range(0, len(group), size)
    ]


def _run(
    tasks: list[Task],
    workers: Workers,
    outcomes: dict[PointIndex, Point | Failure],
    context: Context,
) -> list[Task]:
    """Run the tasks into `outcomes`. Returns a task of its own for each point of a crashed one."""
    crashed: list[Task] = []
    with contextlib.closing(workers.map(run_task, tasks)) as results:
        for index, result in context.track("Sweeping", results, len(tasks)):
            subject, points = tasks[index]
            point_indices = [point_index for point_index, _ in points]
            if not isinstance(result, Failure):
                outcomes.update(zip(point_indices, result, strict=True))
            elif result.bad_input or len(points) == 1:
                outcomes.update(dict.fromkeys(point_indices, result))
            else:
                crashed += [(subject, [point]) for point in points]
    return crashed


def _key(config: Config, sections: tuple[str, ...]) -> str:
    return repr(config.values(*sections))
