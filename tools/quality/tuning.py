"""The methods that ours is compared with, each tuned against the truth."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from mpirecon.commands.inputs import open_signal
from mpirecon.commands.simulate import truth_path
from mpirecon.commands.study.sweep_points import Point, Subject
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.estimates import Estimates
from mpirecon.data.signal import CoreResponse
from mpirecon.diagnosis import metrics
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.image_file import read_image
from mpirecon.pipeline import Pipeline
from tools.quality.scans import configured, reconstructed
from tools.scenes import Settings

LEAST_GAIN = 0.02  # dB; a step that gains less is not worth another round


class Ladder(NamedTuple):
    """The values that a parameter may take, in order, and the one to start from."""

    values: Sequence[Any]
    start: Any


def half_decades(first: int, last: int) -> list[float]:
    """1, 3, 10, 30 and so on, from 10^first to 10^last."""
    return [float(f"{digit}e{power}") for power in range(first, last + 1) for digit in (1, 3)][:-1]


PAPER = {
    "adapt.tau": Ladder([0, 5e-7, 1e-6, 1.5e-6, 2e-6, 3e-6, 4e-6, 6e-6, 1e-5, 2e-5], 1e-6),
    "particles.diameter": Ladder([float(f"{size}e-9") for size in range(15, 27)], 21e-9),
    "deconvolve.nu0": Ladder(half_decades(-11, -4), 1e-7),
    "core.gamma": Ladder([float(f"7e{power}") for power in range(-10, -2)], 7e-6),
    "deconvolve.denoiser": Ladder(["bundled", "tv"], "bundled"),
    "deconvolve.positivity": Ladder([True, False], True),
    "deconvolve.data_term": Ladder(["kernels", "trace"], "kernels"),
    "adapt.method": Ladder(["spectral", "recurrence"], "spectral"),
}
KACZMARZ = {
    "deconvolve.nu0": Ladder(half_decades(-7, 1), 1e-3),
    "deconvolve.iterations": Ladder([1, 3, 10, 30, 100, 300, 1000], 10),
    # These start from the config kaczmarz-weighted. Their other values are the customary recipe's.
    "deconvolve.kaczmarz_weighting": Ladder(["noise", "none"], "noise"),
    "deconvolve.kaczmarz_rows": Ladder(["real", "complex"], "real"),
    "deconvolve.kaczmarz_min_frequency": Ladder([0, "auto"], 0),
}


@dataclass(frozen=True)
class Tuned:
    """The best values found, and each subject's reconstruction with them."""

    settings: Settings
    points: list[Point]


def climb(score: Callable[[Settings], float], ladders: Mapping[str, Ladder]) -> Settings:
    """Step one parameter at a time, until no step along any ladder raises the score."""

    def settings(steps: tuple[int, ...]) -> Settings:
        return {key: ladders[key].values[step] for key, step in zip(ladders, steps, strict=True)}

    height = cache(lambda steps: score(settings(steps)))
    best, before = tuple(values.index(start) for values, start in ladders.values()), None
    while best != before:
        before = best
        for axis, (values, _) in enumerate(ladders.values()):
            for direction in (1, -1):
                while 0 <= (step := best[axis] + direction) < len(values):
                    trial = (*best[:axis], step, *best[axis + 1 :])
                    if height(trial) < height(best) + LEAST_GAIN:
                        break
                    best = trial
    return settings(best)


def best_paper(
    subjects: Sequence[Subject], known: Settings, context: Context, delay: float = 0.0
) -> Tuned:
    """The three stages, with every setting tuned that is not `known`. `delay` is the true one."""
    # A delay beyond the true one makes up for some of a tracer's lag.
    delays = Ladder([round(delay + 4e-7 * step, 9) for step in range(-2, 10)], round(delay, 9))
    ladders = {"preprocess.delay": delays} | PAPER
    ladders = {key: ladder for key, ladder in ladders.items() if key not in known}
    return _tuned(subjects, "simulation", known, ladders, context)


def best_kaczmarz(subjects: Sequence[Subject], matrix: Path, context: Context) -> Tuned:
    return _tuned(subjects, "kaczmarz", {"particles.system_matrix": matrix}, KACZMARZ, context)


def _tuned(
    subjects: Sequence[Subject],
    config: str,
    known: Settings,
    ladders: Mapping[str, Ladder],
    context: Context,
) -> Tuned:
    with ExitStack() as files:
        trials = [_Trials(files, each, configured(config, known), context) for each in subjects]

        def score(settings: Settings) -> float:
            return fmean(trial.psnr(configured(config, known | settings)) for trial in trials)

        best = climb(score, ladders)
    return Tuned(best, reconstructed(subjects, config, known | best, context))


class _Trials:
    """Scores one scan under many settings, and repeats no stage that they leave alone.

    Of the section `preprocess`, they may change only the receive chain.
    """

    def __init__(self, files: ExitStack, subject: Subject, config: Config, context: Context):
        self._signal, _ = open_signal(files, subject.scan, None, config, context)
        self._truth = read_image(files.enter_context(open_file(truth_path(subject.scan))))
        self._context = context
        self._estimates: dict[str, Estimates] = {}
        self._cores: dict[str, CoreResponse] = {}

    def psnr(self, config: Config) -> float:
        model = repr(config.values("particles", "preprocess", "adapt"))
        core = repr(config.values("preprocess", "adapt", "core"))
        pipeline = Pipeline(
            self._signal, config, self._context, self._estimates.get(model), self._cores.get(core)
        )
        image, truth = pipeline.image, self._truth
        if pipeline.uses_core:
            self._estimates[model], self._cores[core] = pipeline.estimates, pipeline.core
        return metrics.score(image.frames, image.grid, truth.frames, truth.grid).psnr
