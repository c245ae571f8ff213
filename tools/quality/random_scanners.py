"""The tables on random scanners and tracers. They share their runs."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mpirecon.data.verdict import LEVELS
from tools.docs import markdown_table
from tools.quality.laboratory import Laboratory
from tools.quality.scans import PHANTOMS
from tools.quality.scoring import Outcome

FAILURES = ("refused", "crashed")
PLACES = (1, 3, 5, 9, 25, 225)
# dB: no image below the first may be good, and most above the second should.
POOR, FINE = 13.0, 19.0

Result = TypeVar("Result")


class Method(NamedTuple):
    """is_aligned: whether it cannot know where the object is, and so is scored after aligning."""

    label: str
    is_aligned: bool = False


METHODS = {
    "matrix": Method("a system matrix of 225 places"),
    "kaczmarz": Method("the same by Kaczmarz, tuned"),
    "places-9": Method("nine places"),
    "point": Method("one point", True),
    "scanner": Method("`--scanner` from another tracer"),
    "none": Method("none", True),
    "paper": Method("none, by the paper's method, tuned", True),
}
RIGHT = ("matrix", "places-9", "point", "scanner")


@dataclass
class Study:
    """transfer_functions: which of stated (True) and deleted (False) are measured."""

    root: Path
    seeds: Sequence[int]
    phantoms: tuple[str, ...] = PHANTOMS
    transfer_functions: tuple[bool, ...] = (True, False)
    workers: int = 1
    _scored: dict[tuple[object, ...], list[list[Outcome]]] = field(default_factory=dict)

    def laboratory(self, seed: int, is_stated: bool = True) -> Laboratory:
        return Laboratory(self.root, seed, self.phantoms, is_stated)

    def map(self, job: Callable[..., Result], *arguments: Iterable[Any]) -> list[Result]:
        if self.workers == 1:
            return [*map(job, *arguments)]
        with ProcessPoolExecutor(self.workers, get_context("spawn")) as pool:
            return [*pool.map(job, *arguments)]

    def by_scanner(self, method: str, is_stated: bool) -> list[list[Outcome]]:
        if (key := (method, is_stated, self.phantoms)) not in self._scored:
            if method == "other-scanner":  # so that no two workers make one calibration
                self.by_scanner("places-9", is_stated)
            laboratories = [self.laboratory(seed, is_stated) for seed in self.seeds]
            methods, neighbours = [method] * len(self.seeds), [*self.seeds[1:], self.seeds[0]]
            self._scored[key] = self.map(Laboratory.outcomes, laboratories, methods, neighbours)
        return self._scored[key]

    def pooled(self, method: str, cases: Sequence[bool] | None = None) -> list[Outcome]:
        """Of all scanners and phantoms, and by default with and without a transfer function."""
        scanners = (self.by_scanner(method, case) for case in cases or self.transfer_functions)
        return [each for listed in scanners for outcomes in listed for each in outcomes]


def calibrations(study: Study) -> str:
    cases = ["transfer function stated" if c else "deleted" for c in study.transfer_functions]
    rows = [
        [
            method.label,
            "yes" if method.is_aligned else "no",
            *(
                _psnr(study.by_scanner(name, c), method.is_aligned)
                for c in study.transfer_functions
            ),
        ]
        for name, method in METHODS.items()
    ]
    return markdown_table(["calibration", "aligned", *cases], rows)


def against_paper(study: Study) -> str:
    """Image by image, both aligned."""
    rows = []
    for case in study.transfer_functions:
        pairs = zip(*(study.pooled(name, [case]) for name in ("none", "paper")), strict=True)
        gains = np.array([ours.aligned_psnr - theirs.aligned_psnr for ours, theirs in pairs])
        figures = (f"{gain:+.1f}" for gain in (gains.mean(), gains.min()))
        rows.append(
            ["stated" if case else "deleted", *figures, f"{sum(gains < 0)} of {len(gains)}"]
        )
    return markdown_table(["transfer function", "mean gain", "least gain", "images worse"], rows)


def places(study: Study) -> str:
    found = [study.by_scanner(f"places-{count}", study.transfer_functions[0]) for count in PLACES]
    rows = [[n, _psnr(o, False), _psnr(o, True)] for n, o in zip(PLACES, found, strict=True)]
    return markdown_table(["places", "not aligned", "aligned"], rows)


def objects(study: Study) -> str:
    study = replace(study, phantoms=PHANTOMS)
    labels = {"none": "each phantom alone", "objects": "three phantoms together"}
    cases = ["transfer function stated" if c else "deleted" for c in study.transfer_functions]
    rows = [
        [label, *(_psnr(study.by_scanner(name, case), True) for case in study.transfer_functions)]
        for name, label in labels.items()
    ]
    return markdown_table(["estimate from", *cases], rows)


def verdicts(study: Study) -> str:
    """By the aligned PSNR. A wrong calibration is tried in the first case only."""
    first, wrong = study.transfer_functions[:1], ["other-tracer"]
    wrong += ["other-scanner"] * (len(study.seeds) > 1)
    groups = {
        "right": [each for method in RIGHT for each in study.pooled(method)],
        "wrong": [each for method in wrong for each in study.pooled(method, first)],
        "none": study.pooled("none"),
    }
    groups["all"] = [each for outcomes in groups.values() for each in outcomes]
    bands = [f"under {POOR:g} dB", f"{POOR:g} to {FINE:g} dB", f"over {FINE:g} dB"]
    rows = []
    for name, outcomes in groups.items():
        seen = Counter(
            (int(np.digitize(o.aligned_psnr, [POOR, FINE])), o.verdict) for o in outcomes
        )
        counts = [" / ".join(str(seen[band, level]) for level in LEVELS) for band in range(3)]
        rows.append([name, *counts, sum(each.verdict in FAILURES for each in outcomes)])
    return markdown_table([f"calibration ({' / '.join(LEVELS)})", *bands, "no image"], rows)


def amounts(study: Study) -> str:
    """Of iron, or without a sample of the moment, where a transfer function gives its unit."""
    groups = {
        METHODS[name].label: found
        for name in (*RIGHT, "none")
        if (found := [(o.error, o.deviation) for o in study.pooled(name) if o.error is not None])
    }
    rows = []
    for label, found in groups.items():
        errors, deviations = abs(np.array(found, float)).T
        shares = np.sqrt(np.mean(errors**2)), errors.max(), np.median(deviations)
        covered = f"{np.sum(errors <= 2 * deviations)} of {len(errors)}"
        rows.append([label, *(f"{100 * share:.1f} %" for share in shares), covered])
    header = ["calibration", "RMS error", "largest error", "median stated deviation", "within two"]
    return markdown_table(header, rows)


def _psnr(by_scanner: Sequence[Sequence[Outcome]], is_aligned: bool) -> str:
    """The mean, the worst and the best scanner's mean, and the number of images that failed."""
    means = [fmean(o.aligned_psnr if is_aligned else o.psnr for o in own) for own in by_scanner]
    failed = sum(each.verdict in FAILURES for own in by_scanner for each in own)
    span = f" ({min(means):.1f} to {max(means):.1f})" * (len(means) > 1)
    return f"{fmean(means):.1f}{span}" + f", {failed} failed" * (failed > 0)
