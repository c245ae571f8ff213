"""Counting a little iron on random scanners: errors, their stated size, and detection limits.

Each scan has a ball of 1 mm radius, perhaps 7 mm from the edge of an organ. It is measured in a
sphere of 3 mm that is drawn 1 mm off its centre, and further spheres lie where there is no tracer.
"""

import itertools
import json
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import mpirecon
from mpirecon.arrays import Array
from mpirecon.commands.inputs import open_signal
from mpirecon.context import Context
from tools.docs import markdown_table
from tools.quality.commands import make, simulated
from tools.quality.random_scanners import Study
from tools.quality.scans import configured
from tools.scenes import MATRIX, VOLUME, Settings

NOISE, SAMPLE, ORGAN = 0.3, 50.0, 200.0  # µg
STRENGTHS, RATIOS = (8, 30, 300), (30, 300, 1000)  # in matched deviations; the organ's over it
FIELD, PIXEL = np.array([24.0, 24, 12]), 0.25  # mm
ORGAN_CENTRE, ORGAN_RADII = np.array([-6.0, 0, 0]), np.array([3.5, 5, 3])  # mm
RADIUS, OFF_CENTRE, CLEARANCE = 3.0, 1.0, 1.0  # mm
LAMBDAS, SWEEPS = (1e-3, 1e-2, 1e-1, 1, 10), 10  # of Kaczmarz
VOLUME_MATRIX = {"grid.size": [11, 11, 7], "grid.fov": [0.028, 0.028, 0.014]}
CASES = [
    "an empty bore",
    *(f"{n} matched deviations, alone" for n in STRENGTHS),
    *(f"1/{n} of an organ" for n in RATIOS),
]

Result = dict[str, Any]


@dataclass(frozen=True)
class Bench:
    """One random scanner with its tracer, which images planes or volumes. Lengths are in mm."""

    root: Path
    seed: int
    axes: int

    @property
    def folder(self) -> Path:
        return self.root / f"faint-{self.axes}d-{self.seed}"

    def results(self) -> list[Result]:
        """For each of `CASES`. They are kept, so that a stopped run goes on where it was."""
        if not (file := self.folder / "results.json").exists():
            file.write_text(json.dumps([*self._measured()]), "utf-8")
        return json.loads(file.read_text("utf-8"))

    def _measured(self) -> Iterator[Result]:
        rng, sample = np.random.default_rng(self.seed), {"simulate.iron": f"{SAMPLE}ug"}
        place = np.array([4.5, rng.uniform(-3, 3), rng.uniform(-1, 1)])[: self.axes]
        nine = self._simulated("nine", sample | {"simulate.calibration_positions": 9})
        if (run := make(tracer := self.folder / "tracer.yaml", "calibrate", nine)).status:
            raise SystemExit(f"{nine} could not be calibrated: {run.message}")
        places = {key: MATRIX[key] for key in ("simulate.calibration", "grid.size", "grid.fov")}
        matrix = self._simulated(
            "matrix", sample | places | (VOLUME_MATRIX if self.axes > 2 else {})
        )
        deviation = self._matched_deviation(place)
        sources = [(0.0, 0.0), *((n * deviation, 0.0) for n in STRENGTHS)]
        for number, (iron, organ) in enumerate(sources + [(ORGAN / n, ORGAN) for n in RATIOS]):
            scan, aside = self._scan(str(number), place, iron, organ), rng.normal(size=self.axes)
            centres = [place + OFF_CENTRE * aside / np.linalg.norm(aside)]
            centres += self._empty(place if iron else None, bool(organ))
            spheres = [(*centre * 1e-3, RADIUS * 1e-3) for centre in centres]
            image = mpirecon.reconstruct(scan, tracer=tracer, threads=1)
            rows, found = image.measure(spheres=spheres)["regions"], image.measure()["regions"]
            distances = [
                np.linalg.norm(1e3 * np.array(r["center"][: self.axes]) - place) for r in found
            ]
            is_found = bool(iron and min(distances, default=np.inf) < 2)
            yield {
                "iron": iron,
                "matched": deviation,
                "amounts": [row["iron_ug"] for row in rows],
                "deviations": [row["iron_ug_sd"] for row in rows],
                "limit": rows[0]["iron_ug_detection_limit"],
                "is_found": is_found,
                "false": max(len(found) - is_found - bool(organ), 0),
                "kaczmarz": [_kaczmarz(scan, matrix, spheres, weight) for weight in LAMBDAS],
            }

    def _matched_deviation(self, place: Array) -> float:
        """In µg, for the ball at its true place, with its true signal as the filter."""
        strong, config = 1e4 * NOISE, configured(None, {})
        with ExitStack() as files:
            template, blank = (
                open_signal(files, scan, None, config, Context())[0]
                for scan in (self._scan("true", place, strong, 0), self._scan("0", place, 0, 0))
            )
        return strong / float(np.sqrt(2 * np.sum(abs(template.reference / blank.noise) ** 2)))

    def _scan(self, name: str, place: Array, iron: float, organ: float) -> Path:
        size = (FIELD / PIXEL / (self.axes - 1)).astype(int)[: self.axes]
        points = ((np.indices(size).T + 0.5) / size - 0.5) * FIELD[: self.axes]
        ball = np.linalg.norm(points - place, axis=-1).T < 1
        body = self._organ_distance(points, 0).T < 1
        values = (iron or 1) * ball / ball.sum() + organ * body / body.sum()
        self.folder.mkdir(parents=True, exist_ok=True)
        np.save(file := self.folder / f"{name}.npy", values / values.max())
        return self._simulated(
            name, {"simulate.phantom": file, "simulate.iron": f"{iron + organ}ug"}
        )

    def _organ_distance(self, points: Array, margin: float) -> Array:
        """Under 1 within about `margin` of the organ."""
        radii = ORGAN_RADII[: self.axes] + margin
        return np.linalg.norm((points - ORGAN_CENTRE[: self.axes]) / radii, axis=-1)

    def _empty(self, place: Array | None, has_organ: bool) -> list[Array]:
        along = [(-8, -4, 0, 4, 8), (-8, -4, 0, 4, 8), (-2, 2)][: self.axes]
        return [
            centre
            for centre in np.array([*itertools.product(*along)], float)
            if place is None or np.linalg.norm(centre - place) > RADIUS + 1 + CLEARANCE
            if not has_organ or self._organ_distance(centre, RADIUS + CLEARANCE) > 1
        ]

    def _simulated(self, name: str, settings: Settings) -> Path:
        scanner = (VOLUME if self.axes > 2 else {}) | {
            "simulate.faults": "random",
            "simulate.tracer": "random" if self.axes < 3 else "wide",
            "simulate.scanner_seed": self.seed,
            "simulate.seed": zlib.crc32(f"{self.seed} {name}".encode()),
            "simulate.noise": f"{NOISE}ug",
            "simulate.feed_through": 100,
            "simulate.frames": 6 if "simulate.phantom" in settings else 1,
            "simulate.background_frames": 24,
        }
        return simulated(self.folder / f"{name}.mdf", scanner | settings)


def _kaczmarz(scan: Path, matrix: Path, spheres: list[Any], weight: float) -> list[float]:
    settings: Settings = {"deconvolve.nu0": weight, "deconvolve.iterations": SWEEPS}
    settings["particles.system_matrix"] = str(matrix)
    image = mpirecon.reconstruct(scan, config="kaczmarz-weighted", parameters=settings, threads=1)
    return [row["iron_ug"] for row in image.measure(spheres=spheres)["regions"]]


def planes(study: Study) -> str:
    return table(study.map(Bench.results, [Bench(study.root, seed, 2) for seed in study.seeds]))


def volumes(study: Study) -> str:
    return table(study.map(Bench.results, [Bench(study.root, seed, 3) for seed in study.seeds]))


def table(scanners: list[list[Result]]) -> str:
    """A row for each case. Kaczmarz has the λ that suits that row best."""
    rows = []
    for case, results in zip(CASES, zip(*scanners, strict=True), strict=True):
        iron, matched = (np.array([one[key] for one in results]) for key in ("iron", "matched"))
        errors = np.array([one["amounts"][0] for one in results]) - iron
        stated = np.array([one["deviations"][0] for one in results])
        blanks = abs(
            np.concatenate([np.divide(r["amounts"], r["deviations"])[1:] for r in results])
        )
        theirs = np.array([[amounts[0] for amounts in one["kaczmarz"]] for one in results]).T - iron
        has_source = bool(iron.all())
        source = (
            [
                _percent(errors / iron),
                _percent(stated / iron),
                f"{np.sum(abs(errors) <= 2 * stated)} of {len(iron)}",
                f"{sum(one['is_found'] for one in results)} of {len(iron)}",
                _percent(min(theirs / iron, key=np.linalg.norm)),
            ]
            if has_source
            else [""] * 5
        )
        limits = np.array([one["limit"] for one in results]) / (3.3 * matched)
        covered = f"{100 * np.mean(blanks <= 2):.0f} % of {len(blanks)}; {blanks.max():.1f}"
        false = sum(one["false"] for one in results)
        rows.append([case, *source, f"{np.median(limits):.2f}", covered, false])
    header = ["source", "error", "stated", "within two", "found", "Kaczmarz's error"]
    return markdown_table([*header, "limit over matched", "empty spheres", "false regions"], rows)


def _percent(shares: Array) -> str:
    """The root mean square."""
    return f"{100 * np.sqrt(np.mean(shares**2)):.0f} %"
