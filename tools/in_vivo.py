"""The tables of docs/in-vivo.md: `python -m tools.in_vivo plane|volume|length`."""

import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import mpirecon
from mpirecon.commands.simulate import truth_path
from tools.bench.workbench import Workbench

Settings = dict[str, Any]
FIELD = str(Path(__file__).parents[1] / "data-samples" / "field.csv")
TRACER = "name: debye\nkinds:\n  - {share: 1, diameter: 20 nm, tau: 2 us}\n"
PARTICLES = {"particles.diameter": 20e-9}
PLANE = PARTICLES | {
    "simulate.tau": 2e-6,
    "simulate.phantom": "vessels",
    "simulate.oversampling": 2,
    "simulate.feed_through": 10,
    "simulate.background_frames": 40,
}
VOLUME = PLANE | {  # a short sequence of 6,720 samples
    "simulate.drive_amplitude": [12e-3] * 3,
    "simulate.drive_divider": [60, 64, 56],
    "simulate.base_frequency": 1.5e6,
    "grid.size": [20, 20, 10],
}
MATRIX = {"simulate.calibration": True, "simulate.snr": 60, "simulate.background_frames": 4}


class Effect(NamedTuple):
    """scan: the simulation without the effect. cause: what adds it. remedy: what `run` needs."""

    scan: Settings
    cause: Settings
    remedy: Settings


def effects(frame: float, frames: int) -> dict[str, Effect]:
    """`frame` is a frame's duration in s, and `frames` the length of the bolus series."""
    series = {"simulate.frames": frames, "simulate.bolus": [0, frames * frame / 3]}
    series |= {"simulate.background_frames": 100}
    sorted_frames = {"simulate.frames": 8 * frames, "simulate.snr": 27}
    beat = {"simulate.motion_rate": 1 / (20.7 * frame)}
    corners = [[0, 0], [-5e-3, -5e-3], [-5e-3, 5e-3], [5e-3, -5e-3], [5e-3, 5e-3]]
    zoom = {"simulate.patch_centers": corners, "simulate.patch_gradients": [1, 2, 2, 2, 2]}
    zoom |= {"grid.size": "auto"}
    wide = {"simulate.patch_centers": [[x, 0] for x in (-0.02, 0, 0.02)], "grid.size": "auto"}
    return {
        "drift": Effect(
            series,
            {"simulate.stray_signals": 4, "simulate.stray_frames": 10},
            {"preprocess.frames_per_image": 1},
        ),
        "motion": Effect(
            {"simulate.frames": frames, "simulate.snr": 27},
            sorted_frames | beat,
            {"preprocess.motion_states": 8},
        ),
        "gradients": Effect({"grid.size": "auto"}, zoom, {}),
        "field": Effect(wide, {"simulate.field": FIELD}, {"scanner.field": FIELD}),
    }


def quality(bench: Workbench, scanner: Settings, frame: float, frames: int) -> None:
    is_volume = "simulate.drive_divider" in scanner
    (tracer := bench.folder / "tracer.yaml").write_text(TRACER)
    places: Settings = {"grid.size": 30, "grid.fov": 0.06}  # which holds what shifted patches hear
    if is_volume:
        places = {"grid.size": 15, "grid.fov": [0.03, 0.03, 0.015]}
    matrix = bench.simulate("matrix", scanner | MATRIX | places)
    models: list[Settings] = [
        PARTICLES,
        {"particles.tracer": str(tracer)},
        {"particles.system_matrix": str(matrix)},
    ]

    def psnr(scan: Path, parameters: Settings) -> str:
        size = {"grid.size": mpirecon.load(truth_path(scan)).data.shape[1 : 3 + is_volume]}
        mpirecon.run(scan, bench.output, parameters=size | parameters, threads=1)
        return f"{bench.psnr(scan):.1f}"

    print("| effect | without it | the diameter | tracer file | system matrix |")
    for name, effect in effects(frame, frames).items():
        plain = bench.simulate("plain", scanner | effect.scan)
        scan = bench.simulate("scan", scanner | effect.scan | effect.cause)
        cells = [psnr(plain, PARTICLES | (effect.remedy if name == "drift" else {}))]
        cells += [psnr(scan, model | effect.remedy) for model in models]
        print("|", " | ".join([name, *cells]), "|", flush=True)


def length(bench: Workbench) -> None:
    print("| scan | frames | processor time (s) | memory (MB) |")
    known = "--set=particles.diameter=20nm"
    for name, option, lengths in (
        ("drift", ("-c", "fast"), (400, 4000)),
        ("motion", ("--set=preprocess.motion_states=8",), (40, 400)),
    ):
        for frames in lengths:
            effect = effects(1632 / 2.5e6, frames)[name]
            settings = PLANE | effect.scan | effect.cause
            scan = bench.simulate("scan", settings)
            cost = bench.run(scan, known, "--threads=1", "--quiet", *option, repeats=2)
            cells = f"{cost.processor_seconds:.1f} | {cost.megabytes:.0f}"
            print(f"| {name} | {settings['simulate.frames']} | {cells} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        workbench = Workbench(Path(folder))
        if sys.argv[1:] == ["plane"]:
            quality(workbench, PLANE, 1632 / 2.5e6, 24)
        elif sys.argv[1:] == ["volume"]:
            quality(workbench, VOLUME, 6720 / 1.5e6, 16)
        elif sys.argv[1:] == ["length"]:
            length(workbench)
        else:
            sys.exit(__doc__)
