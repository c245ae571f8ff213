"""Frames in a yardstick, for whole commands on long series."""

from collections.abc import Iterator
from pathlib import Path

from tools.bench.workbench import DIAMETER, EACH_FRAME, Workbench, first_frames, shown
from tools.scenes import SCANNER, VOLUME, phantom

HEADER = ("series", "frames", "whole command", "further frames", "target", "peak MB")
DEFAULT_FRAMES, FRAMES, VOLUMES = 8000, 20_000, 600


def rows(bench: Workbench) -> Iterator[list[str]]:
    """The phantoms stand still, which is as much work to reconstruct and far less to simulate."""
    planes = bench.simulate("planes", SCANNER | phantom("blobs") | {"simulate.frames": FRAMES})
    yield _row(bench, "2D, default", "5,000 further", planes, DEFAULT_FRAMES, EACH_FRAME)
    yield _row(bench, "2D, `-c fast`", "", planes, FRAMES, "-c", "fast")
    yield _row(bench, "2D, `-c realtime`", "15,000 further", planes, FRAMES, "-c", "realtime")
    scene = SCANNER | VOLUME | phantom("vessels") | {"simulate.frames": VOLUMES}
    volumes = bench.simulate("volumes", scene)
    yield _row(bench, "3D, `-c realtime`", "530 further", volumes, VOLUMES, "-c", "realtime")


def _row(
    bench: Workbench, name: str, target: str, scan: Path, count: int, *options: object
) -> list[str]:
    """The rate of further frames comes from the time that the last nine tenths add."""
    few = count // 10
    short = bench.run(scan, *DIAMETER, *options, first_frames(few), repeats=2)
    long = bench.run(scan, *DIAMETER, *options, first_frames(count))
    whole = _rate(count, long.seconds / bench.yardstick)
    further = _rate(count - few, (long.seconds - short.seconds) / bench.yardstick)
    return shown([name, f"{count:,}", whole, further, target, f"{long.megabytes:.0f}"])


def _rate(frames: int, yardsticks: float) -> str:
    """To two digits. On a busy machine the longer series can be the quicker."""
    return f"{float(f'{frames / yardsticks:.2g}'):,.0f}" if yardsticks > 0 else "not resolved"
