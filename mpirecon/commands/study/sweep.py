"""`sweep`: reconstruct scans over a grid of parameters, sharing the stages that do not change."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.commands.study.cluster import ClusterLost
from mpirecon.commands.study.sweep_axes import Axes
from mpirecon.commands.study.sweep_points import Point as Point
from mpirecon.commands.study.sweep_points import PointIndex, Task, run_task
from mpirecon.commands.study.sweep_points import Subject as Subject
from mpirecon.commands.study.workers import Failure, Workers
from mpirecon.config.loading import Layer, Setting, build_config
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.errors import InputError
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
    """Reconstruct each subject at each combination of values. A failure spares other points."""
    if len(subjects) * math.prod(map(len, axes.values())) > limits.SWEEP_POINTS:
        raise InputError(
            f"--vary: over the limit of {limits.SWEEP_POINTS} reconstructions; use fewer values"
        )
    configs, refusals = _configs(axes, layers)
    if not configs:
        raise InputError(next(iter(refusals.values())).message)
    if any(key.startswith("core.") for key in axes) and all(
        config.deconvolve.data_term == "signal" for config in configs.values()
    ):
        context.warn(CORE_UNUSED)
    outcomes: dict[PointIndex, Point | Failure] = {}
    for number, (index, refusal) in itertools.product(range(len(subjects)), refusals.items()):
        context.warn(refusal.message)
        outcomes[number, *index] = refusal
    tasks = _tasks(subjects, configs, workers.count)
    try:
        if crashed := _run(tasks, workers, outcomes, context):
            _run(crashed, workers, outcomes, context)
    except ClusterLost as error:
        context.warn(f"{error}. The points that are finished are kept.")
        point_indices = (point_index for _, points in tasks for point_index, _ in points)
        outcomes = dict.fromkeys(point_indices, Failure(str(error))) | outcomes

    values = {key: list(given) for key, given in axes.items()}
    for index, config in configs.items():
        for key, at in zip(axes, index, strict=True):
            values[key][at] = config.values(key.partition(".")[0])[key]
    points = {
        point_index: Point({"status": "failed", "message": outcome.message})
        if isinstance(outcome, Failure)
        else outcome
        for point_index, outcome in outcomes.items()
    }
    failures = [outcome for outcome in outcomes.values() if isinstance(outcome, Failure)]
    return Sweep(subjects, values, points, failures)


def _configs(
    axes: Axes, layers: Sequence[Layer]
) -> tuple[dict[PointIndex, Config], dict[PointIndex, Failure]]:
    """Build the config of each combination of values, or the reason why it is refused."""
    configs, refusals = {}, {}
    if "particles.diameter" in axes:  # or each wrong one would be corrected
        layers = [{"particles.model": Setting("debye", "--vary")}, *layers]
    for index in np.ndindex(*map(len, axes.values())):
        varied = {
            key: Setting(axes[key][at], "--vary") for key, at in zip(axes, index, strict=True)
        }
        try:
            configs[index] = build_config(*layers, varied)
        except InputError as error:
            refusals[index] = Failure.of(error)
    return configs, refusals


def _tasks(
    subjects: Sequence[Subject], configs: dict[PointIndex, Config], workers: int
) -> list[Task]:
    """Group the points that share their preprocessing into tasks, about two for each worker."""
    groups: dict[str, list[PointIndex]] = {}
    for index in sorted(configs, key=lambda index: _key(configs[index], CORE_SECTIONS)):
        groups.setdefault(_key(configs[index], SIGNAL_SECTIONS), []).append(index)
    size = -(-len(subjects) * len(configs) // (2 * workers))
    size = min(max(size, SMALLEST_TASK), LARGEST_TASK)
    return [
        (subject, [((number, *index), configs[index]) for index in group[start : start + size]])
        for group, (number, subject) in itertools.product(groups.values(), enumerate(subjects))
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
