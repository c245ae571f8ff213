"""Time against PSNR: Kaczmarz and our settings, on the same series and the same system matrix."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mpirecon.commands.inputs import open_signal
from mpirecon.commands.simulate import truth_path
from mpirecon.config.loading import Layer, build_config, file_layer, mapping_layer
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.frames import Frames
from mpirecon.data.image import Image
from mpirecon.diagnosis.metrics import score
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.image_file import read_image
from mpirecon.pipeline import Pipeline
from mpirecon.runtime import running
from tools.bench.workbench import CALIBRATION, MOVING, REAL_TRACER, Workbench, shown
from tools.scenes import VOLUME, Settings, phantom

HEADER = ("series", "sweeps", "Kaczmarz: ms, dB", "ours: ms, dB", "setting")
# Tuning 100 sweeps on a volume would take minutes, for under 1 dB more than 10 give.
SWEEPS, VOLUME_SWEEPS = (1, 3, 10, 100), (1, 3, 10)
FIRST_LAMBDA, LAMBDA_STEP, MOST_STEPS = 0.2, 2.0, 20
TIMED_SECONDS = 0.1  # a setting is repeated for this long, and its quickest run counts
VOLUME_CALIBRATION = {"grid.size": [13, 13, 9], "grid.fov": [0.028, 0.028, 0.014]}


def _layer(preset: str | None, settings: Settings | None = None) -> Layer:
    return file_layer(preset) | mapping_layer(settings or {}, "bench")


OURS = {
    "`realtime`": _layer("realtime"),
    "`fast`, 1 iteration": _layer("fast", {"deconvolve.iterations": 1}),
    "`fast`": _layer("fast"),
    "default": _layer(None),
}
# Neither is the better on every phantom. Other weightings and bands gain under 0.2 dB on them.
KACZMARZ = (_layer("kaczmarz"), _layer("kaczmarz-weighted"))


class Result(NamedTuple):
    """seconds: of the processor, for each frame."""

    psnr: float
    seconds: float

    def __str__(self) -> str:
        return f"{float(f'{self.seconds * 1e3:.2g}'):g}, {self.psnr:.1f}"


def rows(bench: Workbench) -> Iterator[list[str]]:
    matrix = bench.simulate("matrix", CALIBRATION)
    for name in ("blobs", "cone"):
        scene = REAL_TRACER | MOVING | phantom(name) | {"simulate.frames": 64}
        yield from _compared(f"`{name}`", bench.simulate(f"moving-{name}", scene), matrix, SWEEPS)
    calibration = CALIBRATION | VOLUME | VOLUME_CALIBRATION
    del calibration["simulate.sample_size"]
    matrix = bench.simulate("matrix-3d", calibration)
    scene = REAL_TRACER | VOLUME | MOVING | phantom("vessels") | {"simulate.frames": 8}
    yield from _compared("3D", bench.simulate("vessels", scene), matrix, VOLUME_SWEEPS)


def _compared(name: str, scan: Path, matrix: Path, counts: tuple[int, ...]) -> Iterator[list[str]]:
    """For each number of sweeps, Kaczmarz at its best and our best setting that is quicker.

    Kaczmarz gets the PSNR of its better recipe at the λ that scores best, which a lab cannot know,
    and the time of its quicker recipe.
    """
    with running(threads=1) as context, ExitStack() as files:
        truth = read_image(files.enter_context(open_file(truth_path(scan))))
        trials = partial(Trials, scan, matrix, truth, files, context)
        default = trials(_layer(None))
        ours = {setting: default.result(layer) for setting, layer in OURS.items()}
        recipes = [trials(layer) for layer in KACZMARZ]
        for sweeps in counts:
            tuned = [recipe.tuned(sweeps) for recipe in recipes]
            rival = Result(max(tuned).psnr, min(result.seconds for result in tuned))
            quicker = [setting for setting in ours if ours[setting].seconds < rival.seconds]
            best = max(quicker, key=ours.__getitem__) if quicker else None
            own = str(ours[best]) if best else ""
            yield shown([name, str(sweeps), str(rival), own, best or "none is quicker"])


class Trials:
    """Reconstructions of one series, held in memory, with `layer` and further settings."""

    def __init__(
        self,
        scan: Path,
        matrix: Path,
        truth: Image,
        files: ExitStack,
        context: Context,
        layer: Layer,
    ) -> None:
        series = {"particles.system_matrix": str(matrix), "preprocess.frames_per_image": 1}
        self._layer, self._truth, self._context = layer | _layer(None, series), truth, context
        signal = open_signal(files, scan, None, self._config({}), context)[0]
        signal = replace(signal, spectra=Frames.of(signal.spectra.all()))
        self._pipeline, self._lambda = Pipeline(signal, self._config({}), context), FIRST_LAMBDA

    def result(self, layer: Layer) -> Result:
        image = self._pipeline.varied(self._config(layer), self._context).image
        times: list[float] = []
        while sum(times) < TIMED_SECONDS:
            start, frames = time.process_time(), image.frames.all()
            times.append(time.process_time() - start)
        scores = score(Frames.of(frames), image.grid, self._truth.frames, self._truth.grid)
        return Result(scores.psnr, min(times) / len(frames))

    def tuned(self, sweeps: int) -> Result:
        """Kaczmarz at its best λ, which is sought from that of the call before."""

        results: dict[int, Result] = {}

        def psnr(steps: int) -> float:
            if steps not in results:
                nu0 = self._lambda * LAMBDA_STEP**steps
                settings = {"deconvolve.iterations": sweeps, "deconvolve.nu0": nu0}
                results[steps] = self.result(_layer(None, settings))
            return results[steps].psnr

        best = _local_maximum(psnr)
        self._lambda *= LAMBDA_STEP**best
        return Result(results[best].psnr, min(result.seconds for result in results.values()))

    def _config(self, layer: Layer) -> Config:
        return build_config(self._layer, layer)


def _local_maximum(value: Callable[[int], float]) -> int:
    """By hill climbing over the integers, from 0."""
    best = 0
    for direction in (1, -1):
        while abs(best) < MOST_STEPS and value(best + direction) > value(best):
            best += direction
    return best
