"""`sweep`: reconstruct scans over a grid of parameters, sharing the stages that do not change."""

import contextlib
import itertools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.commands.images import score_against
from mpirecon.commands.inputs import naming_errors, open_signal
from mpirecon.commands.study.sweep_axes import Axes
from mpirecon.commands.study.table import finding_cells
from mpirecon.commands.study.workers import Failure, Workers
from mpirecon.config.loading import Layer, Setting, build_config
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.image import Image
from mpirecon.diagnosis.metrics import score
from mpirecon.errors import InputError
from mpirecon.io.hdf5 import open_file
from mpirecon.io.image_file import read_image
from mpirecon.methods.three_stage.deconvolve import response_to, trace
from mpirecon.physics.grid import Grid
from mpirecon.pipeline import CORE_SECTIONS, CORE_UNUSED, SIGNAL_SECTIONS, Pipeline

SMALLEST_TASK = 8  # points; splitting further would repeat the shared stages for little gain


@dataclass(frozen=True)
class Subject:
    name: str
    scan: Path
    background: Path | None = None
    truth: Path | None = None


@dataclass(frozen=True, eq=False)
class Point:
    """One reconstruction. `place` indexes the subject, then each axis.

    image: the middle frame, (nx, ny, nz) on `grid`. entries: the core response (C, D, nx, ny, nz)
    on `core_grid`, with its `trace`, if that stage ran. cells: its row of the table.
    """

    place: tuple[int, ...]
    cells: dict[str, Any] = field(default_factory=dict)
    image: Array | None = None
    grid: Grid | None = None
    entries: Array | None = None
    trace: Array | None = None
    core_grid: Grid | None = None
    findings: Findings = field(default_factory=Findings)


@dataclass(frozen=True)
class Sweep:
    """values: each axis' as parsed. points: by `place`."""

    subjects: Sequence[Subject]
    values: Axes
    points: dict[tuple[int, ...], Point]
    failures: list[Failure]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.subjects), *map(len, self.values.values())

    def scores(self, name: str) -> Array:
        """A column of the table as an array of `shape`; NaN where there is no value."""
        cells = [self.points[place].cells.get(name, np.nan) for place in np.ndindex(self.shape)]
        return np.array(cells, float).reshape(self.shape)


def run_sweep(
    subjects: Sequence[Subject],
    axes: Axes,
    layers: Sequence[Layer],
    workers: Workers,
    context: Context,
) -> Sweep:
    shape = tuple(map(len, axes.values()))
    if len(subjects) * math.prod(shape) > limits.SWEEP_POINTS:
        raise InputError(
            f"--vary: over the limit of {limits.SWEEP_POINTS} reconstructions; use fewer values"
        )
    configs, values = {}, {key: list(given) for key, given in axes.items()}
    for index in np.ndindex(shape):
        varied = {
            key: Setting(axes[key][at], "--vary") for key, at in zip(axes, index, strict=True)
        }
        configs[index] = config = build_config(*layers, varied)
        for key, at in zip(axes, index, strict=True):
            values[key][at] = config.values()[key]

    if any(key.startswith("core.") for key in axes) and all(
        config.deconvolve.data_term == "signal" for config in configs.values()
    ):
        context.warn(CORE_UNUSED)

    groups: dict[str, list[tuple[int, ...]]] = {}
    for index in sorted(configs, key=lambda index: _key(configs[index], CORE_SECTIONS)):
        groups.setdefault(_key(configs[index], SIGNAL_SECTIONS), []).append(index)
    size = max(-(-len(subjects) * len(configs) // (2 * workers.count)), SMALLEST_TASK)
    tasks = [
        (subject, [((number, *index), configs[index]) for index in group[start : start + size]])
        for group, (number, subject) in itertools.product(groups.values(), enumerate(subjects))
        for start in range(0, len(group), size)
    ]
    points, failures = {}, []
    with contextlib.closing(workers.map(_run_task, tasks)) as outcomes:
        for task, outcome in context.track("Sweeping", outcomes, len(tasks)):
            places = [place for place, _ in tasks[task][1]]
            for place, point in zip(
                places,
                [outcome] * len(places) if isinstance(outcome, Failure) else outcome,
                strict=True,
            ):
                if isinstance(point, Failure):
                    failures.append(point)
                    point = Point(place, {"status": "failed", "message": point.message})
                points[place] = point
    return Sweep(subjects, values, points, failures)


def _key(config: Config, sections: tuple[str, ...]) -> str:
    return repr(config.values(*sections))


def _run_task(
    task: tuple[Subject, list[tuple[tuple[int, ...], Config]]], context: Context
) -> list[Point | Failure]:
    """Points that share their signal, ordered so that those which share their core are adjacent."""
    subject, points = task
    results: list[Point | Failure] = []
    with contextlib.ExitStack() as files:
        truth = read_image(files.enter_context(open_file(subject.truth))) if subject.truth else None
        first = points[0][1]
        with naming_errors(subject.scan, first):
            signal, _ = open_signal(files, subject.scan, subject.background, first, context)
            pipeline = Pipeline(signal, first, context).varied(first, context)
        for place, config in points:
            own, start = replace(context, warnings=list(context.warnings)), time.perf_counter()
            try:
                with naming_errors(subject.scan, config):
                    pipeline = pipeline.varied(config, own)
                    point = _measure(place, pipeline, truth, subject)
            except InputError as error:
                results.append(Failure(str(error), bad_input=True))
                continue
            point.cells.update(
                status="done",
                seconds=round(time.perf_counter() - start, 3),
                message=" ".join(own.warnings),
            )
            results.append(point)
    return results


def _measure(
    place: tuple[int, ...], pipeline: Pipeline, truth: Image | None, subject: Subject
) -> Point:
    image = pipeline.image
    middle = image.frames.count // 2
    if truth:  # scoring reads every frame several times
        image = replace(image, frames=Frames.of(image.frames.all()))
    point = Point(
        place, finding_cells(image.findings), image.frames.read(middle, middle + 1)[0], image.grid
    )
    point = replace(point, findings=image.findings)
    if truth and subject.truth:
        for prefix, fit_scale in (("", True), ("absolute_", False)):
            scores = score_against(image, truth, subject.truth, fit_scale)
            point.cells.update({f"{prefix}psnr": scores.psnr, f"{prefix}ssim": scores.ssim})
    if not pipeline.uses_core:
        return point
    source = pipeline.core
    entries = source.entries.read(middle, middle + 1)[0]
    entries = entries.reshape(*entries.shape[:2], *source.grid.size)
    point = replace(
        point,
        entries=entries.astype(np.float32),
        trace=trace(source, entries),
        core_grid=source.grid,
    )
    if truth and point.trace is not None and point.trace.any():
        ideal = response_to(
            truth.frames.read(middle, middle + 1)[0],
            truth.grid,
            source,
            pipeline.config.particles.material.saturation_field(pipeline.estimates.diameter),
        )
        scores = score(
            Frames.of(point.trace[None]),
            source.grid,
            Frames.of(trace(source, ideal)[None]),
            source.grid,
        )
        point.cells.update(trace_psnr=scores.psnr, trace_ssim=scores.ssim)
    return point
