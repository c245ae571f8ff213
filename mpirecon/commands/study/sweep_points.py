"""Reconstructing and scoring the points of a sweep that share their signal."""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.debye.self_calibration import with_tau
from mpirecon.commands.images import score_against
from mpirecon.commands.inputs import naming_errors, open_signal
from mpirecon.commands.single_stage import resumed
from mpirecon.commands.study.table import image_cells
from mpirecon.commands.study.workers import Failure
from mpirecon.config.axes import axis_names
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.image import Image
from mpirecon.diagnosis.metrics import score
from mpirecon.errors import ScanError
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.intermediates import is_intermediate
from mpirecon.io.images import open_image
from mpirecon.methods.three_stage.deconvolve import response_to, trace
from mpirecon.physics.grid import Grid
from mpirecon.pipeline import Pipeline

PointIndex = tuple[int, ...]
"""Indexes the subject, then each axis."""


@dataclass(frozen=True)
class Subject:
    """scan: or a stage's file. with_traces: run the core stage even if the image needs none.

    taus: pairs of a field axis and the τ in s that replaces the parameters' for its channel.
    """

    name: str
    scan: Path
    background: Path | None = None
    truth: Path | None = None
    with_traces: bool = False
    taus: tuple[tuple[int, float], ...] = ()


@dataclass(frozen=True, eq=False)
class Point:
    """One reconstruction. cells: its row of the table.

    volumes: each tracer's name with its middle frame, (nx, ny, nz) on `grid`. entries: the core
    response (C, D, nx, ny, nz) on `core_grid`, with its `trace`, if that stage ran.
    """

    cells: dict[str, Any] = field(default_factory=dict)
    volumes: Sequence[tuple[str, Array]] = ()
    grid: Grid | None = None
    entries: Array | None = None
    trace: Array | None = None
    core_grid: Grid | None = None
    findings: Findings = field(default_factory=Findings)

    @property
    def image(self) -> Array | None:
        """The first tracer's volume; None if the point failed."""
        return self.volumes[0][1] if self.volumes else None


Task = tuple[Subject, list[tuple[PointIndex, Config]]]


def run_task(task: Task, context: Context) -> list[Point | Failure]:
    """Reconstruct a task's points. Adjacent points reuse the stages that they have in common."""
    subject, points = task
    results: list[Point | Failure] = []
    pipeline = None
    with contextlib.ExitStack() as files:
        truth = files.enter_context(open_image(subject.truth)) if subject.truth else None
        for _, config in points:
            try:
                with naming_errors(subject.scan, config):
                    if pipeline is None:  # by the first point whose own parameters allow it
                        pipeline = _with_taus(_opened(files, subject, config, context), subject)
                    own, start = replace(context, warnings=[*context.warnings]), time.perf_counter()
                    pipeline = pipeline.varied(replace(config, adapt=pipeline.config.adapt), own)
                    point = _measure(pipeline, truth, subject)
            except Exception as error:
                results.append(Failure.of(error))
                continue
            seconds = round(time.perf_counter() - start, 3)
            point.cells.update(status="done", seconds=seconds, message=" ".join(own.warnings))
            results.append(point)
    return results


def _opened(
    files: contextlib.ExitStack, subject: Subject, config: Config, context: Context
) -> Pipeline:
    if is_intermediate(subject.scan):
        return resumed(files.enter_context(open_file(subject.scan)), config, context)
    signal, _ = open_signal(files, subject.scan, subject.background, config, context)
    return Pipeline(signal, config, context)


def _with_taus(first: Pipeline, subject: Subject) -> Pipeline:
    """Replace some channels' τ. The receive chain is held, since a delay would make up for τ."""
    signal, config, context = first.signal, first.config, first.context
    if not (taus := dict(subject.taus)):
        return first.varied(config, context)
    if missing := taus.keys() - {*signal.channels}:
        raise ScanError(f"it has no channel {axis_names(sorted(missing))} whose τ could be varied")
    tau = tuple(map(taus.get, signal.channels, first.estimates.tau.tolist()))
    config = config.changed("adapt", tau=tau)
    return Pipeline(signal, config, context, with_tau(signal, first.estimates, config, context))


def _measure(pipeline: Pipeline, truth: Image | None, subject: Subject) -> Point:
    image = pipeline.image
    middle = image.frames.count // 2
    if truth:  # scoring reads every frame several times
        image = replace(image, frames=Frames.of(image.frames.all()))
    shown = replace(image, frames=Frames.of(image.frames.read(middle, middle + 1)))
    volumes = [(own.names[0], own.frames.all()[0]) for own in shown.each_tracer()]
    point = Point(image_cells(shown), volumes, image.grid, findings=image.findings)
    if truth and subject.truth:
        for prefix, fit_scale in (("", True), ("absolute_", False)):
            scores = score_against(image, truth, subject.truth, fit_scale)
            point.cells.update({f"{prefix}psnr": scores.psnr, f"{prefix}ssim": scores.ssim})
    if not (pipeline.uses_core or subject.with_traces) or pipeline.core.line:
        return point  # a line has a response for each angle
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
