"""Random scans with no options, to count crashes."""

from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np

import mpirecon
from mpirecon.config.simulation import TRACERS
from mpirecon.data.verdict import LEVELS
from tools.docs import markdown_table
from tools.quality.commands import REFUSED, make, simulated
from tools.quality.random_scanners import FAILURES, Study
from tools.scenes import Settings, phantom

SHAPES = ("dot", "cone", "spiral", "blobs", "vessels", "point", *"FGKR58")
EMPTY_SHARE = 0.1
SNR_BANDS = (5, 20, 50, 80)  # dB


def random_scan(seed: int) -> Settings:
    rng = np.random.default_rng(seed)

    def one_of(*choices: object) -> object:
        return choices[rng.integers(len(choices))]

    background = one_of(0, 1, 5, 20)
    values = {
        "seed": seed,
        "scanner_seed": seed,
        "faults": one_of("random", "random", "random", "none"),
        "tracer": one_of("random", "random", "random", "none", one_of(*TRACERS)),
        "receive_chain": one_of(True, True, True, False),
        "transfer_function": one_of("voltage", "moment", "none"),
        "snr": round(rng.uniform(SNR_BANDS[0], SNR_BANDS[-1]), 1),
        "frames": one_of(1, 1, 2, 5, 20),
        "background_frames": background,
        "feed_through": one_of(0, 100) if background else 0,
        "concentration": 0 if rng.random() < EMPTY_SHARE else float(f"1e{rng.integers(-3, 4)}"),
    }
    settings = phantom(str(one_of(*SHAPES)))
    if settings.get("simulate.phantom") == "point":
        values["sample_center"] = rng.uniform(-10e-3, 10e-3, 2).round(4).tolist()
    return settings | {f"simulate.{key}": value for key, value in values.items()}


def blind_result(root: Path, seed: int) -> tuple[str, str]:
    """The verdict or the kind of failure, and the latter's message."""
    scan = simulated(root / "robustness" / f"{seed}.mdf", random_scan(seed))
    run = make(image := scan.with_suffix(".image.mdf"), "run", scan)
    if run.status:
        return "refused" if run.status == REFUSED else "crashed", run.message
    found = mpirecon.load(image)
    return (str(found.verdict), "") if np.isfinite(found.data).all() else ("crashed", "not finite")


def table(study: Study, seeds: range) -> tuple[str, list[str]]:
    """And a line on each scan that crashed."""
    results = study.map(blind_result, [study.root] * len(seeds), seeds)
    bands = [f"{low} to {high} dB" for low, high in pairwise(SNR_BANDS)]
    counts: dict[str, Counter[str]] = {row: Counter() for row in (*bands, "an empty bore", "all")}
    crashes = []
    for seed, (result, message) in zip(seeds, results, strict=True):
        settings = random_scan(seed)
        band = bands[np.digitize(settings["simulate.snr"], SNR_BANDS[1:-1])]
        for row in (band if settings["simulate.concentration"] else "an empty bore", "all"):
            counts[row][result] += 1
        crashes += [f"{study.root / 'robustness' / str(seed)}.mdf: {message}"] * (
            result == "crashed"
        )
    columns = (*LEVELS, *FAILURES)
    rows = [[row, seen.total(), *(seen[name] for name in columns)] for row, seen in counts.items()]
    return markdown_table(["scan", "scans", *columns], rows), crashes
