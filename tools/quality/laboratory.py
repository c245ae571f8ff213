"""One random scanner with its tracer: its scans, its calibrations and its images."""

import shutil
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import yaml

from mpirecon.commands.simulate import truth_path
from mpirecon.commands.study.sweep_points import Subject
from mpirecon.runtime import running
from tools.quality import tuning
from tools.quality.commands import Run, make, simulated
from tools.quality.scans import PHANTOMS
from tools.quality.scoring import Outcome, outcome
from tools.scenes import BACKGROUND, MATRIX, POINT, Settings, phantom

SAMPLE = [2e-3, 2e-3, 1e-3]  # m
IRON = "4umol"  # in that sample, since the simulated concentration counts as 1 mol(Fe)/L
OTHER_TRACER = 500_001  # added to a seed, it gives a tracer of the next family that no seed has
CALIBRATION = {"simulate.snr": MATRIX["simulate.snr"], "simulate.sample_size": SAMPLE}


@dataclass(frozen=True)
class Laboratory:
    """Each file is made when it is first needed, and kept in `root`.

    has_transfer_function: whether the files state one. Those of odd seeds include the factor iω.
    """

    root: Path
    seed: int
    phantoms: tuple[str, ...] = PHANTOMS
    has_transfer_function: bool = True

    @property
    def folder(self) -> Path:
        return (
            self.root
            / f"scanner-{self.seed}"
            / ("stated" if self.has_transfer_function else "none")
        )

    def scan(self, shape: str) -> Path:
        return self._simulated(shape, phantom(shape))

    def image(self, method: str, shape: str) -> Path:
        return self.folder / method / f"{shape}.mdf"

    def outcomes(self, method: str, neighbour: int | None = None) -> list[Outcome]:
        """For each phantom. `neighbour` is the seed of the method `other-scanner`."""
        calibration, options, settings = self._prepared(method, neighbour)
        is_moment = method in ("none", "scanner") and self.has_transfer_function
        is_moment &= self.seed % 2 == 0
        found = []
        for shape in self.phantoms:
            scan, image = self.scan(shape), self.image(method, shape)
            failed = calibration if calibration and calibration.status else None
            run = failed or make(image, "run", scan, *options, settings=settings)
            found.append(outcome(run, image, scan, is_moment))
        return found

    def _prepared(
        self, method: str, neighbour: int | None
    ) -> tuple[Run | None, list[object], Settings]:
        """The calibration's run, if there is one, and the options and settings of `run`."""
        match method.split("-"):
            case ["none"]:
                return None, [], {}
            case ["matrix"]:
                return None, ["--system-matrix", self._matrix()], {}
            case ["kaczmarz"]:
                options: list[object] = ["-c", "kaczmarz", "--system-matrix", self._matrix()]
                return None, options, self._tuned(method)
            case ["paper"]:
                return None, ["-c", "simulation"], self._tuned(method)
            case ["places", count]:
                run, file = self._from_places(int(count))
            case ["point"]:
                point = self._simulated("point", POINT | {"simulate.sample_size": SAMPLE})
                size = ",".join(map(str, SAMPLE))
                run, file = self._calibrated("point", point, "--sample-size", size, "--iron", IRON)
            case ["objects"]:
                run, file = self._calibrated("objects", "--objects", *map(self.scan, PHANTOMS))
            case ["scanner"] | ["other", "tracer"]:
                run, file = self._from_places(9, self.seed + OTHER_TRACER)
            case ["other", "scanner"] if neighbour is not None:
                run, file = replace(self, seed=neighbour)._from_places(9)
            case _:
                raise ValueError(f"there is no method {method}")
        return run, ["--scanner" if method == "scanner" else "--tracer", file], {}

    def _simulated(self, name: str, settings: Settings) -> Path:
        scan = self.folder / f"{name}.mdf"
        if not self.has_transfer_function:
            stated = replace(self, has_transfer_function=True)._simulated(name, settings)
            return scan if scan.exists() else _without_transfer_function(stated, scan)
        scanner = {
            "simulate.faults": "random",
            "simulate.tracer": "random",
            "simulate.scanner_seed": self.seed,
            "simulate.seed": zlib.crc32(f"{self.seed} {name}".encode()),
            "simulate.transfer_function": "moment" if self.seed % 2 else "voltage",
        }
        return simulated(scan, scanner | BACKGROUND | settings)

    def _matrix(self) -> Path:
        return self._simulated("matrix", MATRIX | CALIBRATION)

    def _from_places(self, count: int, tracer_seed: int | None = None) -> tuple[Run, Path]:
        name = f"places-{count}" + "-other" * (tracer_seed is not None)
        settings = CALIBRATION | {"simulate.calibration_positions": count}
        settings |= {} if tracer_seed is None else {"simulate.tracer_seed": tracer_seed}
        return self._calibrated(name, self._simulated(name, settings), "--iron", IRON)

    def _calibrated(self, name: str, *arguments: object) -> tuple[Run, Path]:
        file = self.folder / f"{name}.yaml"
        return make(file, "calibrate", *arguments), file

    def _tuned(self, method: str) -> Settings:
        """The settings that score best against the truth, with the transfer function stated."""
        if not self.has_transfer_function:
            return replace(self, has_transfer_function=True)._tuned(method)
        file = self.folder / f"{method}.tuned.yaml"
        if not file.exists():
            scans = map(self.scan, self.phantoms)
            subjects = [Subject(scan.stem, scan, None, truth_path(scan)) for scan in scans]
            with running(1) as context:
                if method == "kaczmarz":
                    best = tuning.best_kaczmarz(subjects, self._matrix(), context).settings
                else:
                    known, delay = self._true_chain()
                    best = known | tuning.best_paper(subjects, known, context, delay).settings
            file.write_text(yaml.safe_dump(best), "utf-8")
        return yaml.safe_load(file.read_text("utf-8"))

    def _true_chain(self) -> tuple[Settings, float]:
        """What the paper's method is told, and the delay in s from which its tuning starts."""
        with h5py.File(truth_path(self.scan(self.phantoms[0]))) as file:
            true = {
                key: file["_parameters/simulate"][key][:2] for key in ("phase", "gain", "delay")
            }
        known: Settings = {f"preprocess.{key}": true[key].tolist() for key in ("phase", "gain")}
        known["preprocess.polarity"] = 1
        known["preprocess.transfer_function_includes_derivative"] = bool(self.seed % 2)
        return known, float(true["delay"].mean())


def _without_transfer_function(stated: Path, copy: Path) -> Path:
    """What `simulate.transfer_function=none` writes, without simulating again."""
    copy.parent.mkdir(exist_ok=True)
    if truth_path(stated).exists():
        shutil.copy(truth_path(stated), truth_path(copy))
    with h5py.File(draft := shutil.copy(stated, copy.with_suffix(".part")), "r+") as file:
        del file["acquisition/receiver/transferFunction"]
    return Path(draft).replace(copy)
