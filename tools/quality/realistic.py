"""Every method on the stock tracers, in a scanner with the faults of a real one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import mpirecon
from mpirecon.arrays import Array
from mpirecon.commands.simulate import truth_path
from mpirecon.commands.study.sweep_points import Point
from mpirecon.config.loading import stock_configs
from mpirecon.context import Context
from tools.docs import markdown_table
from tools.paper.common import calibrate
from tools.quality.scans import Scans, mean_psnr, on_all_cores, reconstructed
from tools.quality.tuning import Tuned, best_kaczmarz, best_paper
from tools.scenes import FAULTS, MATRIX, POINT, SAMPLE_SIZE

TRACERS = ("neel", "wide", "blocked", "brown")
TRUE_CHAIN = {"preprocess.polarity": 1} | {
    f"preprocess.{name}": FAULTS[f"simulate.{name}"] for name in ("phase", "gain")
}


@dataclass(frozen=True)
class Comparison:
    """Of one tracer. Each list has an entry for each phantom; a truth is indexed [x, y]."""

    tracer: str
    truths: list[Array]
    paper: Tuned
    kaczmarz: Tuned
    blind: list[Point]
    by_matrix: list[Point]
    calibrated: list[Point]
    true_model: list[Point]


def compare_all(scans: Scans) -> list[Comparison]:
    return on_all_cores(compare, [(scans, tracer) for tracer in TRACERS])


def compare(task: tuple[Scans, str], context: Context) -> Comparison:
    scans, tracer = task
    scene = FAULTS | {"simulate.tracer": tracer}
    subjects = scans.phantoms(tracer, scene)
    matrix = scans(f"{tracer}-matrix", scene | MATRIX).scan
    point = scans(f"{tracer}-point", scene | POINT)
    fitted = calibrate(point, (SAMPLE_SIZE,), scans.folder / f"{tracer}.yaml", {})
    stock = stock_configs()["simulation"].parent / "tracers" / f"{tracer}.yaml"
    return Comparison(
        tracer,
        [mpirecon.load(truth_path(subject.scan)).data[0, :, :, 0] for subject in subjects],
        paper=best_paper(subjects, TRUE_CHAIN, context),
        kaczmarz=best_kaczmarz(subjects, matrix, context),
        blind=reconstructed(subjects, None, {}, context),
        by_matrix=reconstructed(subjects, None, {"particles.system_matrix": matrix}, context),
        calibrated=reconstructed(subjects, None, {"particles.tracer": fitted}, context),
        true_model=reconstructed(subjects, None, {"particles.tracer": stock}, context),
    )


def empty_psnr(truth: Array) -> float:
    return float(-10 * np.log10(np.mean((truth / truth.max()) ** 2)))


def scores_table(comparisons: Sequence[Comparison]) -> str:
    def column(each: Comparison) -> dict[str, float]:
        return {
            "an empty image": float(np.mean([*map(empty_psnr, each.truths)])),
            f"the paper's method, tuned, with {denoisers} for DRUNet": mean_psnr(each.paper.points),
            "Kaczmarz with a system matrix, tuned": mean_psnr(each.kaczmarz.points),
            "mpirecon with no parameters": mean_psnr(each.blind),
            "mpirecon with that system matrix": mean_psnr(each.by_matrix),
            "mpirecon calibrated on one point": mean_psnr(each.calibrated),
            "mpirecon with the true tracer file": mean_psnr(each.true_model),
        }

    used = {each.paper.settings["deconvolve.denoiser"] for each in comparisons}
    denoisers = " or ".join(f"`{name}`" for name in sorted(used))
    columns = [*map(column, comparisons)]
    rows = {method: [scores[method] for scores in columns] for method in columns[0]}
    return markdown_table(
        ["method", *(f"`{each.tracer}`" for each in comparisons), "mean"],
        [[method, *(f"{v:.1f}" for v in (*row, np.mean(row)))] for method, row in rows.items()],
    )


def settings_table(comparisons: Sequence[Comparison]) -> str:
    def column(each: Comparison) -> dict[tuple[str, str], object]:
        tuned = {"paper": each.paper, "Kaczmarz": each.kaczmarz}
        return {
            (method, key): value
            for method, best in tuned.items()
            for key, value in best.settings.items()
        }

    columns = [*map(column, comparisons)]
    return markdown_table(
        ["method", "parameter", *(f"`{each.tracer}`" for each in comparisons)],
        [
            [method, f"`{key}`", *(str(values[method, key]).lower() for values in columns)]
            for method, key in columns[0]
        ],
    )
