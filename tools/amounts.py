"""How well `measure` recovers simulated amounts and places: the tables of docs/measuring.md."""

import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import mpirecon

PARTICLES = {"particles.diameter": "21 nm"}
PLACES = np.array([[-4.0, 2.0], [5.0, -3.0]])  # mm
RADIUS, FIELD, PIXELS = 1.0, 24.0, 200  # mm, mm, and across the phantom
SEEDS = range(3)

Result = dict[str, Any]


def measured(folder: Path, levels: list[float], snr: float, seed: int) -> tuple[Result, Result]:
    """Of the image and of the truth, for a dot of each concentration in `levels`."""
    along = ((np.arange(PIXELS) + 0.5) / PIXELS - 0.5) * FIELD
    dots = [np.hypot(along[:, None] - x, along - y) < RADIUS for x, y in PLACES]
    np.save(folder / "dots.npy", np.tensordot(np.array(levels) / max(levels), dots, 1))
    scanner = {"phantom": folder / "dots.npy", "concentration": max(levels), "snr": snr}
    scan = folder / "scan.mdf"
    mpirecon.simulate(scan, parameters=PARTICLES | {"simulate": scanner | {"seed": seed}})
    image = mpirecon.reconstruct(scan, parameters=PARTICLES)
    return image.measure(), mpirecon.load(folder / "scan.truth.h5").measure()


def pairs(folder: Path) -> None:
    print("| SNR | regions found | ratio | largest error of a centre |\n|---|---|---|---|")
    for snr in (40, 30, 20):
        found = [measured(folder, [1, 0.5], snr, seed)[0]["regions"] for seed in SEEDS]
        two = [regions[:2] for regions in found if len(regions) > 1]
        ratios = [first["amount"] / second["amount"] for first, second in two]
        centres = np.array([[region["center"][:2] for region in pair] for pair in two]) * 1e3
        print(
            f"| {snr} dB | {', '.join(str(len(regions)) for regions in found)} | "
            f"{min(ratios):.2f} to {max(ratios):.2f} | "
            f"{np.linalg.norm(centres - PLACES, axis=2).max():.2f} mm |"
        )


def dilution(folder: Path) -> None:
    """The noise stays the same, so the SNR falls with the concentration."""
    print("\n| dilution | SNR | error of the total | of the dot's region | stated uncertainty |")
    print("|---|---|---|---|---|")
    for factor in (1, 3, 10, 30):
        snr = 40 - 20 * np.log10(factor)
        rows = [
            np.array([ours["total"], ours["regions"][0]["amount"], ours["total_sd"]])
            / truth["total"]
            for ours, truth in (measured(folder, [1 / factor, 0], snr, seed) for seed in SEEDS)
        ]
        totals, regions, deviations = np.transpose(rows)
        spans = [f"{v.min() - 1:+.1%} to {v.max() - 1:+.1%}" for v in (totals, regions)]
        print(f"| 1:{factor} | {snr:.0f} dB | {' | '.join(spans)} | {deviations.mean():.1%} |")


def main() -> None:
    logging.disable(logging.WARNING)  # that these scans have no background frames
    with tempfile.TemporaryDirectory() as folder:
        pairs(Path(folder))
        dilution(Path(folder))


if __name__ == "__main__":
    main()
