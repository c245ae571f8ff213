"""Whole commands, start-up and picture included, in units of the paper's method."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tools.bench.workbench import (
    CALIBRATION,
    DIAMETER,
    EACH_FRAME,
    MOVING,
    NINE_PLACES,
    PLACES,
    REAL_SCANNER,
    REAL_TRACER,
    Cost,
    Workbench,
    duration,
    shown,
)
from tools.scenes import SCANNER, VOLUME, Settings, phantom

HEADER = ("task", "time", "time / baseline", "processor time", "peak MB", "PSNR (dB)")
PAPER_CG = ["-c", "simulation", "--set=core.solver=cg", "--set=deconvolve.solver=cg"]
FRAMES, REALTIME_FRAMES, VOLUMES = (200, 2000), (2000, 20000), (30, 300)


class Result(NamedTuple):
    task: str
    cost: Cost
    psnr: float | None = None


def rows(bench: Workbench) -> Iterator[list[str]]:
    unit = 0.0
    for part in (single_scans, real_scanner, calibrated_series, series, volumes):
        for task, (seconds, processor, megabytes), psnr in part(bench):
            unit = unit or seconds
            ratio = f"{seconds / unit:.2g}" if megabytes else f"1 / {unit / seconds:,.0f}"
            memory = f"{megabytes:.0f}" if megabytes else ""
            times = [duration(seconds), ratio, duration(processor)]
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
    yield from _cold_and_warm(bench, "one 2D scan with its diameter", scan, *DIAMETER)
    yield Result("`inspect`", min(bench.command("inspect", scan) for _ in range(2)))
    yield Result("`--help`", bench.command("--help"))


def real_scanner(bench: Workbench) -> Iterator[Result]:
    """One that differs from its header, as do the particles from the paper's model."""
    scan = bench.simulate("real", REAL_SCANNER | phantom("cone"))
    yield from _cold_and_warm(bench, "one 2D scan with no calibration", scan)
    volume = bench.simulate("real-3d", REAL_SCANNER | VOLUME | phantom("vessels"))
    tracer = bench.folder / "nine.yaml"
    for name, image, sequence in (("2D", scan, {}), ("3D", volume, VOLUME)):
        nine = bench.simulate(f"nine-{name}", NINE_PLACES | sequence)
        bench.empty_cache()
        fitting = bench.command("calibrate", nine, "-o", tracer)
        yield Result(f"`calibrate` on nine places in {name}, empty cache", fitting)
        both = fitting.then(bench.run(image, "--tracer", tracer))
        yield Result("the same and the first image", both, bench.psnr(image))
        yield Result(
            f"one {name} scan with `--tracer`", bench.run(image, "--tracer", tracer, repeats=2)
        )


def calibrated_series(bench: Workbench) -> Iterator[Result]:
    scan = bench.simulate("cone", REAL_TRACER | phantom("cone"))
    matrix, tracer = bench.simulate("matrix", CALIBRATION), bench.folder / "tracer.yaml"
    cost = bench.run(scan, "--system-matrix", matrix, repeats=2)
    yield Result("one 2D scan with `--system-matrix`", cost, bench.psnr(scan))
    bench.command("calibrate", bench.simulate("nine", REAL_TRACER | PLACES), "-o", tracer)
    bench.run(scan, "--tracer", tracer)
    scans = _two_series(bench, "real", REAL_TRACER | MOVING, FRAMES)
    for option, file in (("--tracer", tracer), ("--system-matrix", matrix)):
        yield from _per_frame(bench, f"`{option}`", "frame", scans, option, file, EACH_FRAME)


def _cold_and_warm(bench: Workbench, name: str, scan: Path, *options: object) -> Iterator[Result]:
    bench.empty_cache()
    cold, warm = bench.run(scan, *options), bench.run(scan, *options, repeats=2)
    yield Result(f"{name}, empty cache", cold, bench.psnr(scan))
    yield Result("the same again", warm)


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
    short = bench.run(short_scan, *options, repeats=2)
    yield Result(f"{name}, {few} {frame}s", short, bench.psnr(short_scan))
    yield Result(f"{name}, {many} {frame}s", long := bench.run(long_scan, *options, repeats=2))
    seconds, processor, _ = ((b - a) / (many - few) for a, b in zip(short, long, strict=True))
    yield Result(f"**{name}, each further {frame}**", Cost(seconds, processor, 0))
