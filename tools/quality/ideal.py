"""The tables on particles that follow the paper's model."""

from dataclasses import replace

import numpy as np

import mpirecon
from mpirecon.commands.simulate import truth_path
from mpirecon.context import Context
from tools.docs import markdown_table
from tools.paper.common import sweep
from tools.quality.scans import Scans, mean_psnr, on_all_cores, reconstructed
from tools.quality.tuning import best_paper
from tools.scenes import IMPERFECT_TRACER, PARTICLES, SCANNER, VOLUME, Settings, phantom

CASES = ((5e-6, 40), (1e-6, 20))
"""τ in s and SNR in dB. The first is the paper's experiment."""
IMPERFECT = (3e-6, 40)
"""Likewise for `IMPERFECT_TRACER`, whose τ is that at zero field."""
KINDS = {
    "glyphs": "K5",
    "cone": ["cone"],
    "spiral": ["spiral"],
    "dot": ["dot"],
    "Gaussian blobs": ["blobs"],
}
DENOISERS = {"deconvolve.denoiser": ["tv", "bundled"]}
DEBYE = PARTICLES | {"particles.model": "debye"}
ASSUMED_NANOMETRES = (18, 20, 22, 24)


def methods(scans: Scans) -> str:
    columns = on_all_cores(_methods_column, [(scans, *case) for case in (*CASES, IMPERFECT)])
    titles = [f"τ = {tau * 1e6:g} µs, {snr} dB" for tau, snr in CASES]
    return markdown_table(
        ["method", *titles, f"imperfect particles, {IMPERFECT[1]} dB"],
        [[method, *(column[method] for column in columns)] for method in columns[0]],
    )


def _methods_column(task: tuple[Scans, float, int], context: Context) -> dict[str, str]:
    scans, tau, snr = task
    scene = PARTICLES | {"simulate.tau": tau, "simulate.snr": snr}
    is_ideal = (tau, snr) in CASES
    scene |= {} if is_ideal else IMPERFECT_TRACER
    subjects = scans.phantoms(f"ideal-{tau:g}-{snr}", scene)
    true = PARTICLES | {"adapt.tau": tau, "preprocess.delay": 0} if is_ideal else {}

    def paper(known: Settings) -> str:
        best = best_paper(subjects, known, context)
        return f"{mean_psnr(best.points):.1f} (`{best.settings['deconvolve.denoiser']}`)"

    blind, told, held = (
        reconstructed(subjects, None, given, context) for given in ({}, PARTICLES, DEBYE)
    )
    found = [np.mean(point.findings.resolved["adapt.tau"]) * 1e6 for point in held]
    return {
        "the paper's method with τ = 0, tuned": paper(true | {"adapt.tau": 0}),
        "the paper's method with relaxation, tuned": paper(true),
        "mpirecon with no parameters": f"{mean_psnr(blind):.1f}",
        "mpirecon given the diameter": f"{mean_psnr(told):.1f}",
        "the same with `particles.model: debye`": f"{mean_psnr(held):.1f}",
        "the τ that it then finds (µs)": f"{np.min(found):.2f} to {np.max(found):.2f}",
    }


def diameters(scans: Scans) -> str:
    tau, snr = CASES[0]
    scene = PARTICLES | {"simulate.tau": tau, "simulate.snr": snr}
    subjects = scans.phantoms(f"ideal-{tau:g}-{snr}", scene)
    axes = {"particles.diameter": [f"{size} nm" for size in ASSUMED_NANOMETRES]}
    rows = []
    for model, label in (("debye", "`particles.model: debye`"), ("auto", "the default")):
        psnr = sweep(subjects, axes, None, {"particles.model": model}).scores("psnr").mean(axis=0)
        rows.append([label, *(f"{value:.1f}" for value in psnr)])
    return markdown_table(["diameter given", *(f"{size} nm" for size in ASSUMED_NANOMETRES)], rows)


def denoisers(scans: Scans) -> str:
    scenes = {
        kind: [
            (f"{name}-{snr}", {"simulate.snr": snr} | phantom(name))
            for name in names
            for snr in (25, 45)
        ]
        for kind, names in KINDS.items()
    }
    scenes["a volume of vessels"] = [("volume", SCANNER | VOLUME | phantom("vessels"))]
    subjects = [
        scans(f"denoisers-{name}", PARTICLES | scene)
        for listed in scenes.values()
        for name, scene in listed
    ]
    psnr = sweep(subjects, DENOISERS, None, DEBYE).scores("psnr")
    by_species = np.split(psnr, np.cumsum([*map(len, scenes.values())])[:-1])
    rows = [
        [kind, *(f"{value:.1f}" for value in scores.mean(axis=0))]
        for kind, scores in zip(scenes, by_species, strict=True)
    ]
    nothing = PARTICLES | SCANNER | {"simulate.concentration": 0}
    empty = [replace(scans(f"empty-{number}", nothing), truth=None) for number in range(3)]
    result = sweep(empty, DENOISERS, None, DEBYE)
    peaks = np.array(
        [np.asarray(result.points[place].image).max() for place in np.ndindex(result.shape)]
    ).reshape(result.shape)
    rows.append(["noise alone: highest voxel", *(f"{peak:.1%}" for peak in peaks.max(axis=0))])
    return markdown_table(["phantom", "`tv`", "`bundled`"], rows)


def linearity(scans: Scans) -> str:
    rows = []
    for amount in (1, 0.3, 0.1, 0.03):
        scene = PARTICLES | SCANNER | phantom("cone") | {"simulate.concentration": amount}
        # The noise stays as it is while the tracer is diluted.
        snr = SCANNER["simulate.snr"] + 20 * np.log10(amount)
        subject = scans(f"diluted-{amount}", scene | {"simulate.snr": snr})
        present = mpirecon.load(truth_path(subject.scan)).data.sum()
        images = (mpirecon.reconstruct(subject.scan, parameters=p) for p in (DEBYE, PARTICLES))
        rows.append([amount, *(f"{i.data.sum() / present:.2f} ({i.verdict})" for i in images)])
    return markdown_table(["concentration", "`particles.model: debye`", "the default"], rows)
