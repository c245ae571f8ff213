"""Simulating scans, and reconstructing and scoring them in this process."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import mpirecon
from mpirecon.commands.simulate import truth_path
from mpirecon.commands.study.sweep_points import Point, Subject, run_task
from mpirecon.commands.study.workers import Failure, Workers
from mpirecon.config.loading import build_config, file_layer, mapping_layer
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.errors import InputError
from tools.scenes import Settings, phantom

PHANTOMS = ("R", "cone", "spiral")

Result = TypeVar("Result")


@dataclass(frozen=True)
class Scans:
    """Simulates into a folder. A scan's noise depends on its name alone, not on what ran before."""

    folder: Path

    def __call__(self, name: str, settings: Settings) -> Subject:
        scan = self.folder / f"{name}.mdf"
        mpirecon.simulate(scan, parameters=settings | {"simulate.seed": zlib.crc32(name.encode())})
        return Subject(name, scan, None, truth_path(scan))

    def phantoms(self, name: str, settings: Settings) -> list[Subject]:
        return [self(f"{name}-{shape}", settings | phantom(shape)) for shape in PHANTOMS]


def configured(config: str | None, settings: Settings) -> Config:
    """A stock `config`, or the defaults, with `settings` on top."""
    return build_config(file_layer(config), mapping_layer(settings, "the table's settings"))


def reconstructed(
    subjects: Sequence[Subject], config: str | None, settings: Settings, context: Context
) -> list[Point]:
    parameters = configured(config, settings)
    return [_checked(*run_task((subject, [((), parameters)]), context)) for subject in subjects]


def mean_psnr(points: Sequence[Point]) -> float:
    return float(np.mean([point.cells["psnr"] for point in points]))


def on_all_cores(job: Callable[[Any, Context], Result], tasks: Sequence[Any]) -> list[Result]:
    """The results in the order of `tasks`."""
    outcomes = {index: _checked(outcome) for index, outcome in Workers().map(job, tasks)}
    return [outcomes[index] for index in range(len(tasks))]


def _checked(outcome: Result | Failure) -> Result:
    if isinstance(outcome, Failure):
        raise InputError(outcome.message)
    return outcome
