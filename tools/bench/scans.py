"""Whole commands on single scans, from a scanner that differs from its header."""

from collections.abc import Iterator

from tools.bench.workbench import (
    CALIBRATION,
    NINE_PLACES,
    REAL_SCANNER,
    REAL_TRACER,
    Cost,
    Workbench,
    shown,
)
from tools.scenes import VOLUME, phantom

HEADER = ("command", "yardsticks", "target", "peak MB", "PSNR (dB)")
PLANE = REAL_SCANNER | phantom("cone")


def calibration_rows(bench: Workbench) -> Iterator[list[str]]:
    scan, (tracer, cost) = bench.simulate("plane", PLANE), bench.calibrated("nine", NINE_PLACES)
    cost = cost.then(bench.run(scan, "--tracer", tracer))
    yield _row(bench, "2D `calibrate` and first image", cost, 6, bench.psnr(scan))
    other = bench.simulate("letter", REAL_SCANNER | phantom("R"))  # whose estimate is not cached
    cost = bench.run(other, "--tracer", tracer)
    yield _row(bench, "another scan with that file", cost, 1.5, bench.psnr(other))
    bench.empty_cache()
    yield _row(bench, "2D image, no calibration", bench.run(scan), 6, bench.psnr(scan))
    yield _row(bench, "another scan, warm", bench.run(other), 3, bench.psnr(other))
    volume = bench.simulate("volume", REAL_SCANNER | VOLUME | phantom("vessels"))
    tracer, cost = bench.calibrated("nine-3d", NINE_PLACES | VOLUME)
    yield _row(bench, "3D `calibrate`", cost, 20)
    cost = bench.run(volume, "--tracer", tracer)
    yield _row(bench, "its first volume", cost, None, bench.psnr(volume))
    yield _row(bench, "that volume, no calibration", bench.run(volume), None, bench.psnr(volume))


def image_rows(bench: Workbench) -> Iterator[list[str]]:
    scan, tracer = bench.simulate("plane", PLANE), bench.calibrated("nine", NINE_PLACES)[0]
    yield _row(bench, "`inspect`", min(bench.command("inspect", scan) for _ in range(3)), 0.15)
    cost = bench.run(scan, "--tracer", tracer, repeats=3)
    yield _row(bench, "2D image, `--tracer`", cost, 0.45, bench.psnr(scan))
    scan = bench.simulate("cone", REAL_TRACER | phantom("cone"))
    cost = bench.run(scan, "--system-matrix", bench.simulate("matrix", CALIBRATION), repeats=3)
    yield _row(bench, "2D image, `--system-matrix`", cost, 0.45, bench.psnr(scan))


def _row(
    bench: Workbench, name: str, cost: Cost, target: float | None, psnr: float | None = None
) -> list[str]:
    yardsticks = cost.seconds / bench.yardstick
    figures = [f"{yardsticks:.{2 if yardsticks < 1 else 1}f}", str(target or "")]
    return shown([name, *figures, f"{cost.megabytes:.0f}", "" if psnr is None else f"{psnr:.1f}"])
