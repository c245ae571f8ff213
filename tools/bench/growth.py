"""What ten times the voxels, bins, frames or places of a calibration cost, as whole commands."""

from collections.abc import Iterator

from tools.bench.workbench import (
    DIAMETER,
    EACH_FRAME,
    NINE_PLACES,
    Cost,
    Workbench,
    duration,
    shown,
)
from tools.scenes import SCANNER, VOLUME, phantom

HEADER = ("ten times the", "from, to", "processor time", "factor", "peak MB")
KNOWN = [*DIAMETER, "--set=adapt.tau=2us"]
PLANE, SPACE = SCANNER | phantom("cone"), SCANNER | VOLUME | phantom("vessels")
FRAMES, PLACES = (2000, 20000), (9, 90)


def rows(bench: Workbench) -> Iterator[list[str]]:
    for part in (voxels, bins, frames, places):
        for name, sizes, (small, large) in part(bench):
            times = (small.processor_seconds, large.processor_seconds)
            memory = f"{small.megabytes:.0f}, {large.megabytes:.0f}"
            factor = f"{times[1] / times[0]:.1f}"
            yield shown([name, sizes, ", ".join(map(duration, times)), factor, memory])


Growth = tuple[str, str, list[Cost]]


def voxels(bench: Workbench) -> Iterator[Growth]:
    """With `tv`, since the default would solve so fine a grid at a coarser spacing."""
    for name, scene, sizes in (
        ("plane", PLANE, ([50, 50], [158, 158])),
        ("volume", SPACE, ([32, 32, 16], [69, 69, 35])),
    ):
        scan, options = bench.simulate(name, scene), [*KNOWN, "--set=deconvolve.denoiser=tv"]
        costs = [_cold(bench, "run", scan, *options, f"--set=grid.size={size}") for size in sizes]
        labels = (" × ".join(map(str, size)) for size in sizes)
        yield f"voxels of a {name}", ", ".join(labels), costs


def bins(bench: Workbench) -> Iterator[Growth]:
    """The same drive fields, sampled ten times as fast."""
    faster = {"simulate.base_frequency": 25e6, "simulate.drive_divider": [1020, 960, 990]}
    scans = [bench.simulate("slow", PLANE), bench.simulate("fast", PLANE | faster)]
    yield "bins", "817, 8,161", [_cold(bench, "run", scan, *KNOWN) for scan in scans]


def frames(bench: Workbench) -> Iterator[Growth]:
    scans = (bench.simulate("series", PLANE | {"simulate.frames": count}) for count in FRAMES)
    costs = [_cold(bench, "run", scan, *KNOWN, EACH_FRAME) for scan in scans]
    yield "frames", ", ".join(f"{count:,}" for count in FRAMES), costs


def places(bench: Workbench) -> Iterator[Growth]:
    scenes = (NINE_PLACES | {"simulate.calibration_positions": count} for count in PLACES)
    scans = (bench.simulate("places", scene) for scene in scenes)
    costs = [_cold(bench, "calibrate", scan) for scan in scans]
    yield "places for `calibrate`", ", ".join(map(str, PLACES)), costs


def _cold(bench: Workbench, command: str, *arguments: object) -> Cost:
    bench.empty_cache()
    output = bench.output if command == "run" else bench.folder / "tracer.yaml"
    return bench.command(command, *arguments, "-o", output)
