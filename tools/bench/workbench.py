"""A folder of simulated scans and a cache, and the cost of commands that run on them."""

import itertools
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import mpirecon
from mpirecon.commands.simulate import truth_path
from mpirecon.diagnosis.metrics import score
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.image_file import read_image
from tools.bench.yardstick import yardstick
from tools.scenes import PARTICLES, SCANNER, Settings, phantom

REAL_TRACER = {key: value for key, value in SCANNER.items() if key != "simulate.tau"}
REAL_TRACER |= {"simulate.tracer": "wide"}
MOVING = phantom("blobs") | {"simulate.orbit": 0.15, "simulate.oversampling": 2}
# A calibration has a seed of its own, or its noise would be that of the scan's frames.
CALIBRATION = REAL_TRACER | {
    "simulate.seed": 1,
    "simulate.calibration": True,
    "simulate.frames": 1,
    "simulate.snr": 45,
    "simulate.sample_size": 2e-3,
    "grid.size": 20,
    "grid.fov": 0.03,
}
REAL_SCANNER = REAL_TRACER | {"simulate.faults": "random", "simulate.scanner_seed": 1}
NINE_PLACES = REAL_SCANNER | {
    "simulate.seed": 1,
    "simulate.calibration_positions": 9,
    "simulate.frames": 1,
    "simulate.snr": 45,
    "simulate.sample_size": 2e-3,
}
DIAMETER = [f"--set={key}={value}" for key, value in PARTICLES.items()]
EACH_FRAME = "--set=preprocess.frames_per_image=1"
# The peak memory reported for a child includes its parent's, so a small parent starts it.
_MEASURE = """import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes)
sys.exit(status != 0)"""


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float

    def then(self, other: "Cost") -> "Cost":
        processor = self.processor_seconds + other.processor_seconds
        return Cost(self.seconds + other.seconds, processor, max(self.megabytes, other.megabytes))


class Workbench:
    """yardstick: the unit of time in seconds, as last measured."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.output, self._caches = folder, folder / "image.mdf", itertools.count()
        self.yardstick = float("nan")
        self._calibrated: dict[str, tuple[Path, Cost]] = {}
        self.empty_cache()

    def measure_yardstick(self) -> None:
        self.yardstick = yardstick()

    def empty_cache(self) -> None:
        os.environ["XDG_CACHE_HOME"] = str(self.folder / f"cache-{next(self._caches)}")

    def simulate(self, name: str, settings: Settings) -> Path:
        particles = {} if "simulate.tracer" in settings else PARTICLES
        mpirecon.simulate(scan := self.folder / f"{name}.mdf", parameters=particles | settings)
        return scan

    def calibrated(self, name: str, settings: Settings) -> tuple[Path, Cost]:
        """A tracer file, and the cost of `calibrate` on an empty cache. Each name runs once."""
        if name not in self._calibrated:
            scan, tracer = self.simulate(name, settings), self.folder / f"{name}.yaml"
            self.empty_cache()
            self._calibrated[name] = tracer, self.command("calibrate", scan, "-o", tracer)
        return self._calibrated[name]

    def command(self, *arguments: object) -> Cost:
        line = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "mpirecon"]
        done = subprocess.run([*line, *map(str, arguments)], capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(done.stderr)
        return Cost(*map(float, done.stdout.split()))

    def run(self, scan: Path, *options: object, repeats: int = 1) -> Cost:
        """The fastest of some runs."""
        return min(self.command("run", scan, "-o", self.output, *options) for _ in range(repeats))

    def psnr(self, scan: Path) -> float:
        """Of the latest image. A still phantom's truth has one frame, which judges the first."""
        with open_file(self.output) as ours, open_file(truth_path(scan)) as theirs:
            image, truth = read_image(ours), read_image(theirs)
            return score(image.frames, image.grid, truth.frames, truth.grid).psnr


def first_frames(count: int) -> str:
    return f"--set=preprocess.frames=[1,{count}]"


def shown(row: list[str]) -> list[str]:
    """Tells the user of a row as soon as it is measured."""
    print(*row, sep="\t", file=sys.stderr, flush=True)
    return row
