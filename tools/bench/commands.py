"""Whole commands, start-up and picture included, in units of the paper's method."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tools.bench.workbench import CALIBRATION, MOVING, REAL_TRACER, Cost, Workbench, shown
from tools.scenes import PARTICLES, SCANNER, VOLUME, Settings, phantom

HEADER = ("task", "time", "time / baseline", "processor time", "peak MB", "PSNR (dB)")
DIAMETER = [f"--set={key}={value}" for key, value in PARTICLES.items()]
PAPER_CG = ["-c", "simulation", "--set=core.solver=cg", "--set=deconvolve.solver=cg"]
EACH_FRAME = "--set=preprocess.frames_per_image=1"
POINT = {"simulate.phantom": "point", "simulate.sample_center": [5e-3, 4e-3]}
FRAMES, REALTIME_FRAMES, VOLUMES = (200, 2000), (2000, 20000), (30, 300)


class Result(NamedTuple):
    task: str
    cost: Cost
    psnr: float | None = None


def rows(bench: Workbench) -> Iterator[list[str]]:
    unit = 0.0
    for part in (single_scans, calibrated, series, volumes):
        for task, (seconds, processor, megabytes), psnr in part(bench):
            unit = unit or seconds
            times = [_duration(seconds), f"{seconds / unit:.2g}", _duration(processor)]
            memory = f"{megabytes:.0f}" if megabytes else ""
            yield shown([task, *times, memory, "" if psnr is None else f"{psnr:.1f}"])


def single_scans(bench: Workbench) -> Iterator[Result]:
    clean = bench.simulate("clean", phantom("G"))
    cost = bench.run(clean, *PAPER_CG, *DIAMETER, repeats=2)
    yield Result("baseline: the paper's method by CG", cost, bench.psnr(clean))
    yield Result(
        "the same scan by the default method",
        bench.run(clean, *DIAMETER, repeats=2),
        bench.psnr(clean),
    )
    scan = bench.simulate("scanner", SCANNER | phantom("cone"))
    for name, options in (("its diameter", DIAMETER), ("no parameters", [])):
        bench.empty_cache()
        cold, warm = bench.run(scan, *options), bench.run(scan, *options, repeats=2)
        yield Result(f"one 2D scan with {name}, empty cache", cold, bench.psnr(scan))
        yield Result("the same again", warm)
    yield Result("`inspect`", bench.command("inspect", scan))
    yield Result("`--help`", bench.command("--help"))


def calibrated(bench: Workbench) -> Iterator[Result]:
    point = bench.simulate("point", REAL_TRACER | POINT)
    scan = bench.simulate("real", REAL_TRACER | phantom("cone"))
    matrix, tracer = bench.simulate("matrix", CALIBRATION), bench.folder / "tracer.yaml"
    scans = _two_series(bench, "real", REAL_TRACER | MOVING, FRAMES)
    bench.empty_cache()
    fitting = bench.command("calibrate", point, "--sample-size", "2mm", "-o", tracer)
    both = fitting.then(bench.run(scan, "--tracer", tracer))
    yield Result("`calibrate` and the first image, empty cache", both, bench.psnr(scan))
    for option, file in (("--tracer", tracer), ("--system-matrix", matrix)):
        cost = bench.run(scan, option, file, repeats=2)
        yield Result(f"one 2D scan with `{option}`", cost, bench.psnr(scan))
        yield from _per_frame(bench, f"`{option}`", "frame", scans, option, file, EACH_FRAME)


def series(bench: Workbench) -> Iterator[Result]:
    scans = _two_series(bench, "series", SCANNER | MOVING, FRAMES)
    yield from _per_frame(bench, "default", "frame", scans, *DIAMETER, EACH_FRAME)
    full = bench.run(
        scan := scans[FRAMES[0]], *DIAMETER, EACH_FRAME, "--set=deconvolve.iterations=8"
    )
    yield Result(f"`deconvolve.iterations=8`, {FRAMES[0]} frames", full, bench.psnr(scan))
    still = SCANNER | phantom("blobs")  # simulating this many moving frames would take minutes
    scans = _two_series(bench, "long", still, REALTIME_FRAMES)
    for config in ("fast", "realtime"):
        yield from _per_frame(bench, f"`-c {config}`", "frame", scans, *DIAMETER, "-c", config)


def volumes(bench: Workbench) -> Iterator[Result]:
    scene = SCANNER | VOLUME | phantom("vessels")
    scan = bench.simulate("volume", scene)
    yield Result(
        "one volume, 32 × 32 × 16", bench.run(scan, *DIAMETER, repeats=2), bench.psnr(scan)
    )
    scans = _two_series(bench, "volumes", scene, VOLUMES)
    yield from _per_frame(bench, "`-c realtime`", "volume", scans, *DIAMETER, "-c", "realtime")


def _two_series(
    bench: Workbench, name: str, scene: Settings, counts: tuple[int, int]
) -> dict[int, Path]:
    return {n: bench.simulate(f"{name}-{n}", scene | {"simulate.frames": n}) for n in counts}


def _per_frame(
    bench: Workbench, name: str, frame: str, scans: dict[int, Path], *options: object
) -> Iterator[Result]:
    (few, short_scan), (many, long_scan) = scans.items()
    short = bench.run(short_scan, *options)
    yield Result(f"{name}, {few} {frame}s", short, bench.psnr(short_scan))
    yield Result(f"{name}, {many} {frame}s", long := bench.run(long_scan, *options))
    seconds, processor, _ = ((b - a) / (many - few) for a, b in zip(short, long, strict=True))
    yield Result(f"**{name}, each further {frame}**", Cost(seconds, processor, 0))


def _duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds > 0.1 else f"{seconds * 1e3:.2g} ms"
