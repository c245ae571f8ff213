"""The paper's simulated experiment: python -m tools.paper.simulated gamma|tau FOLDER

`gamma` picks γ by the traces' PSNR at the true τ. `tau` then sweeps τ and ν₀ with that γ.
"""

import argparse
import csv
from pathlib import Path

import numpy as np

import mpirecon
from mpirecon.commands.simulate import truth_path
from mpirecon.commands.study.sweep import Subject, Sweep
from mpirecon.commands.study.sweep_outputs import scores
from mpirecon.figures.drawing import Picture
from mpirecon.figures.panels import contact_sheet, tile
from mpirecon.io.images import open_image
from mpirecon.physics.debye import condition_number
from tools.paper.common import denoiser_label, microseconds, run_tool, save, sweep, titled

GLYPHS = {"bullet": "•", "equals": "=", "S": "S", "G": "G", "V": "V"}
STEPS = [float(f"{digit}e{power}") for power in (-7, -6, -5) for digit in range(1, 10)]
TAUS = [0.0, *STEPS]
NUS = [1e-9, 1e-8, 1e-7, 1e-6, 1e-5]
SHOWN_TAUS = [0, 1e-6, 3e-6, 4e-6, 5e-6, 6e-6, 7e-6, 1e-5, 5e-5]
TRUE_TAU, STEP, SAMPLES = 5e-6, 4e-7, 1632
# The paper fits no scale, and neither do its figures here; the summary also says what one changes.
SCORES = {"absolute_psnr": "PSNR", "absolute_ssim": "SSIM", "psnr": "PSNR with a fitted scale"}
DENOISER = "bundled"
# The polarity is as simulated: a τ far off must not be helped by a flip.
SETTINGS = {"preprocess.polarity": 1, "deconvolve.denoiser": DENOISER}


def subjects(folder: Path) -> list[Subject]:
    scans = {name: folder.absolute() / "scans" / f"glyph-{name}.mdf" for name in GLYPHS}
    return [Subject(name, scan, None, truth_path(scan)) for name, scan in scans.items()]


def over_gamma(folder: Path) -> None:
    for seed, (subject, glyph) in enumerate(zip(subjects(folder), GLYPHS.values(), strict=True)):
        mpirecon.simulate(
            subject.scan,
            config="simulation",
            parameters={"simulate.glyph": glyph, "simulate.seed": seed},
        )
    result = sweep(subjects(folder), {"core.gamma": STEPS}, "simulation", SETTINGS)
    figure = titled(
        scores(result, "trace_"),
        "Simulated: the trace of the core response against the true one, at τ = 5 µs",
    )
    psnr, ssim = (result.scores(name).mean(axis=0) for name in ("trace_psnr", "trace_ssim"))
    summary = (
        f"Best gamma by trace PSNR: {STEPS[psnr.argmax()]:g} ({psnr.max():.2f} dB; "
        f"{psnr[STEPS.index(7e-7)]:.2f} dB at the paper's 7e-07). By SSIM: "
        f"{STEPS[ssim.argmax()]:g}."
    )
    save(folder, "gamma", figure, result, summary)


def over_tau(folder: Path) -> None:
    with (folder / "gamma.csv").open(encoding="utf-8") as file:
        psnr = np.array([float(row["trace_psnr"]) for row in csv.DictReader(file)])
    gamma = STEPS[psnr.reshape(len(GLYPHS), -1).mean(axis=0).argmax()]
    axes = {"adapt.tau": TAUS, "deconvolve.nu0": NUS}
    result = sweep(subjects(folder), axes, "simulation", SETTINGS | {"core.gamma": gamma})
    mean, lines = (
        result.scores("absolute_psnr").mean(axis=0),
        [f"Scores with the {denoiser_label(DENOISER)}."],
    )
    for name, label in SCORES.items():
        table = result.scores(name).mean(axis=0)
        tau, nu = np.unravel_index(table.argmax(), table.shape)
        lines.append(f"Best by {label}: tau {TAUS[tau]:g} s, nu0 {NUS[nu]:g} ({table.max():.3f}).")
    best_nu = int(mean.max(axis=0).argmax())
    lines.append(
        "PSNR at that nu0: "
        + ", ".join(
            f"{mean[TAUS.index(tau), best_nu]:.2f} dB at {microseconds(tau)}" for tau in SHOWN_TAUS
        )
        + "."
    )
    lines.append(
        "PSNR at the true tau and the paper's nu0: "
        f"{mean[TAUS.index(TRUE_TAU), NUS.index(1e-7)]:.2f} dB."
    )
    low, high = condition_number(np.array([1e-6, 5e-5]), STEP, SAMPLES)
    lines.append(f"Condition numbers for tau from 1 to 50 µs: {low:.2f} to {high:.2f}.")
    _draw_glyphs(folder, result, best_nu)
    figure = titled(
        scores(result, "absolute_"),
        f"Simulated with τ = 5 µs: the mean over five glyphs, at γ = {gamma:g}",
        f"({denoiser_label(DENOISER)})",
    )
    save(folder, "tau_nu0", figure, result, "\n".join(lines))


def _draw_glyphs(folder: Path, result: Sweep, nu: int) -> None:
    tiles: list[list[Picture]] = [[]]
    for subject in result.subjects:
        with open_image(truth_path(subject.scan)) as truth:
            tiles[0] += [Picture(0, 0), tile(truth.frames.all()[0], truth.grid)]
    for tau in SHOWN_TAUS:
        points = [result.points[index, TAUS.index(tau), nu] for index in range(len(GLYPHS))]
        pairs = [pair for p in points for pair in ((p.trace, p.core_grid), (p.image, p.grid))]
        tiles.append([tile(volume, grid) for volume, grid in pairs if volume is not None and grid])
    rows = [
        "truth",
        *(f"τ = {microseconds(tau)}" + "\n(simulated)" * (tau == TRUE_TAU) for tau in SHOWN_TAUS),
    ]
    title = f"Simulated: traces and reconstructions at ν₀ = {NUS[nu]:g}, each on its own scale"
    title += f"\n({denoiser_label(DENOISER)})"
    save(folder, "glyphs", contact_sheet(tiles, rows, ["trace", "image"] * len(GLYPHS), title))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", choices=["gamma", "tau"])
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    (over_gamma if options.step == "gamma" else over_tau)(options.folder)


if __name__ == "__main__":
    run_tool(main)
