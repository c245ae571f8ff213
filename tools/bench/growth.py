"""What ten times the places, bins, voxels or frames cost, as whole commands."""

from collections.abc import Iterator

from tools.bench.scans import PLANE
from tools.bench.workbench import (
    DIAMETER,
    EACH_FRAME,
    NINE_PLACES,
    Cost,
    Workbench,
    first_frames,
    shown,
)
from tools.scenes import SCANNER, VOLUME, phantom

HEADER = ("ten times the", "from, to", "yardsticks", "factor", "peak MB")
# The same drive fields, sampled ten times as fast.
MORE_BINS = {"simulate.base_frequency": 25e6, "simulate.drive_divider": [1020, 960, 990]}
FRAMES = (500, 5000)

Growth = tuple[str, str, list[Cost]]


def rows(bench: Workbench) -> Iterator[list[str]]:
    for part in (calibrations, voxels, frames):
        for name, sizes, (small, large) in part(bench):
            times = ", ".join(f"{cost.seconds / bench.yardstick:.1f}" for cost in (small, large))
            factor = f"{large.seconds / small.seconds:.1f}"
            yield shown([name, sizes, times, factor, f"{large.megabytes:.0f}"])


def calibrations(bench: Workbench) -> Iterator[Growth]:
    nine = bench.calibrated("nine", NINE_PLACES)[1]
    ninety = bench.calibrated("ninety", NINE_PLACES | {"simulate.calibration_positions": 90})[1]
    yield "places, `calibrate`", "9, 90", [nine, ninety]
    sampled_faster = bench.calibrated("nine-faster", NINE_PLACES | MORE_BINS)[1]
    yield "bins, `calibrate`", "817, 8,161", [nine, sampled_faster]


def voxels(bench: Workbench) -> Iterator[Growth]:
    """With `tv`, since the default would solve so fine a grid at a coarser spacing."""
    tracer = ["--tracer", bench.calibrated("nine", NINE_PLACES)[0]]
    plane = bench.simulate("plane", PLANE)
    bench.empty_cache()
    bench.run(plane, *tracer, "--set=grid.size=16")  # the particles' tables would hide the growth
    volume = bench.simulate("debye-volume", SCANNER | VOLUME | phantom("vessels"))
    for name, scan, model, sizes in (
        ("pixels, `--tracer`", plane, tracer, ([50, 50], [158, 158])),
        ("voxels, paper's model", volume, DIAMETER, ([32, 32, 16], [69, 69, 35])),
    ):
        options = [*model, "--set=deconvolve.denoiser=tv"]
        costs = [bench.run(scan, *options, f"--set=grid.size={size}") for size in sizes]
        yield name, ", ".join("×".join(map(str, size)) for size in sizes), costs


def frames(bench: Workbench) -> Iterator[Growth]:
    scan = bench.simulate("series", PLANE | {"simulate.frames": FRAMES[1]})
    options = ["--tracer", bench.calibrated("nine", NINE_PLACES)[0], EACH_FRAME]
    costs = [bench.run(scan, *options, first_frames(count)) for count in FRAMES]
    yield "frames, `--tracer`", ", ".join(f"{count:,}" for count in FRAMES), costs
