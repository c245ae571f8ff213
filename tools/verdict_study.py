"""Missed and false alarms of the verdict: python -m tools.verdict_study [--write]

Prints the table of docs/verdict.md, and with --write puts it there.
"""

import argparse
import itertools
import logging
import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

import mpirecon
from mpirecon.commands.simulate import truth_path
from mpirecon.data.verdict import LEVELS
from tools.docs import markdown_table, replace_block
from tools.scenes import SCANNER, Settings, phantom

STOCK = Path(__file__).parents[1] / "configs" / "tracers"
TRACERS, SHAPES = ("ideal", "neel", "wide", "blocked", "brown"), ("G", "cone", "spiral")
WRONG, RIGHT = 0.6, 0.45  # the image's error, as a share of the truth's norm
DEBYE = {"particles.model": "debye", "particles.diameter": 20e-9}
FAULTS: dict[str, Settings] = {
    "transfer function": {"preprocess.analog_transfer_function": False},
    "gain": {"preprocess.gain": [1, -0.8]},
    "delay": {"preprocess.delay": 4e-6, "adapt.tau": 2e-6},
    "diameter": {"particles.diameter": 17e-9},
    "drive amplitude": {},
}


def cases(folder: Path) -> Iterator[tuple[str, Path, Settings]]:
    """The row, the scan and the parameters of each reconstruction."""
    scenes = itertools.product(TRACERS, SHAPES, (30, 15, 0))
    for seed, (tracer, shape, snr) in enumerate(scenes):
        scene = SCANNER | phantom(shape) | {"simulate.snr": snr, "simulate.seed": seed}
        scene |= {} if tracer == "ideal" else {"simulate.tracer": tracer}
        mpirecon.simulate(scan := folder / "scan.mdf", parameters=scene)
        right = DEBYE if tracer == "ideal" else {"particles.tracer": STOCK / f"{tracer}.yaml"}
        yield f"the right model, {snr} dB", scan, right
        if snr:
            yield "no parameters", scan, {}
        if snr and tracer != "ideal":
            yield "the paper's model on a realistic tracer", scan, DEBYE
        if snr == 30 and tracer != "ideal":
            other = TRACERS[1 + TRACERS.index(tracer) % 4]
            yield "another tracer's file", scan, {"particles.tracer": STOCK / f"{other}.yaml"}
        for fault, settings in FAULTS.items() if (tracer, snr) == ("ideal", 30) else ():
            if fault == "drive amplitude":
                with h5py.File(scan, "r+") as file:
                    file["acquisition/drivefield/strength"][:, 0] *= 0.8
            yield "a wrong setting or header", scan, DEBYE | settings


def error_of(result: mpirecon.Reconstruction, scan: Path) -> float:
    """At the best scale, as a share of the truth's norm."""
    image, truth = result.data.ravel().astype(float), mpirecon.load(truth_path(scan)).data.ravel()
    likeness = max(image @ truth, 0) / (np.linalg.norm(image) * np.linalg.norm(truth) + 1e-300)
    return float(np.sqrt(1 - likeness**2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write = parser.parse_args().write
    logging.disable(logging.WARNING)
    counts: dict[str, Counter[tuple[str, str]]] = defaultdict(Counter)
    grid = {"grid.size": 50, "grid.fov": 24e-3}
    with tempfile.TemporaryDirectory() as folder:
        for row, scan, settings in cases(Path(folder)):
            result = mpirecon.reconstruct(scan, parameters=grid | settings)
            error = error_of(result, scan)
            kind = "wrong" if error > WRONG else "right" if error < RIGHT else "between"
            for name in (row, "~"):
                counts[name][kind, str(result.verdict)] += 1
            print(
                row, f"{error:.2f}", result.verdict, result.advice[:60], sep="\t", file=sys.stderr
            )
    kinds = ("right", "between", "wrong")
    rows = [
        [name.replace("~", "all"), *(" / ".join(str(seen[k, v]) for v in LEVELS) for k in kinds)]
        for name, seen in sorted(counts.items())
    ]
    print(table := markdown_table(["case", "right images", "in between", "wrong images"], rows))
    if write:
        replace_block("verdict.md", "study", table)


if __name__ == "__main__":
    main()
