"""The paper's three figures of measured phantoms, for measured scans or simulated look-alikes."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpirecon.arrays import Array
from mpirecon.commands.study.sweep import Point, Subject, Sweep
from mpirecon.figures import render
from mpirecon.figures.sweep_figures import contact_sheet
from mpirecon.io.saved_config import CHAIN
from tools.paper.common import microseconds, save, sweep
from tools.scenes import Settings

DOT_TAUS = [0, 1e-7, 1e-6, 1e-5, 5e-5]
SPIRAL_TAUS = [0, 1e-7, 5e-7, 1e-6, 2e-6, 5e-6, 1e-5]
PAPER_FOV = [34e-3, 30e-3]


@dataclass(frozen=True)
class Phantoms:
    """subjects: by stock config, that is dot, icecream and spiral.

    scanner: settings for every reconstruction. paper: those for the paper's method alone.
    x_down: show x downwards and y to the right, as the data set's photographs are.
    """

    subjects: dict[str, Subject]
    scanner: Settings
    paper: Settings
    label: str
    x_down: bool = False

    def plane(self, volume: Array | None) -> Array:
        assert volume is not None
        return volume[::-1, :, 0].T if self.x_down else volume[:, :, 0]

    @property
    def orientation(self) -> str:
        return "x down, y right" if self.x_down else "x right, y up"


def draw_all(folder: Path, phantoms: Phantoms) -> None:
    """`phantoms.png` comes last, so that it stands for the whole set."""
    settings = phantoms.scanner | phantoms.paper
    by_paper = {
        name: sweep([subject], {}, name, settings).points[0,]
        for name, subject in phantoms.subjects.items()
    }

    def over_tau(name: str, taus: list[object]) -> Sweep:
        # Estimated afresh at each τ, the delay would make up for τ and hide its effect.
        chain = {
            key: by_paper[name].findings.resolved[key]
            for key in (f"preprocess.{item}" for item in CHAIN)
        }
        return sweep([phantoms.subjects[name]], {"adapt.tau": taus}, name, settings | chain)

    _dot(folder, phantoms, over_tau("dot", [*map(list, itertools.product(DOT_TAUS, repeat=2))]))
    _spiral(folder, phantoms, over_tau("spiral", [*SPIRAL_TAUS]))
    by_default = sweep(
        [*phantoms.subjects.values()], {}, None, phantoms.scanner | {"grid.fov": PAPER_FOV}
    )
    defaults = {name: by_default.points[index,] for index, name in enumerate(phantoms.subjects)}
    _side_by_side(folder, phantoms, by_paper, defaults)


def _dot(folder: Path, phantoms: Phantoms, result: Sweep) -> None:
    count, tiles = len(DOT_TAUS), []
    for row in range(count):
        points = [result.points[0, row * count + column] for column in range(count)]
        tiles.append(
            [phantoms.plane(p.trace) for p in points] + [phantoms.plane(p.image) for p in points]
        )
    columns = [
        f"{kind}\nτy = {microseconds(tau)}" for kind in ("trace", "image") for tau in DOT_TAUS
    ]
    title = (
        f"{phantoms.label}: the dot over τx and τy ({phantoms.orientation}; each on its own scale)"
    )
    save(
        folder,
        "dot",
        contact_sheet(tiles, [f"τx = {microseconds(tau)}" for tau in DOT_TAUS], columns, title),
        result,
    )


def _spiral(folder: Path, phantoms: Phantoms, result: Sweep) -> None:
    tiles = []
    for index in range(len(SPIRAL_TAUS)):
        point = result.points[0, index]
        assert point.entries is not None
        entries = point.entries.reshape(-1, *point.entries.shape[2:])
        tiles.append([phantoms.plane(volume) for volume in (*entries, point.trace, point.image)])
    rows = [f"τ = {microseconds(tau)}" for tau in SPIRAL_TAUS]
    title = f"{phantoms.label}: the spiral over τ\n({phantoms.orientation}; each on its own scale)"
    save(
        folder,
        "spiral",
        contact_sheet(tiles, rows, ["A11", "A12", "A21", "A22", "trace", "image"], title, range(4)),
        result,
    )


def _side_by_side(
    folder: Path, phantoms: Phantoms, by_paper: dict[str, Point], defaults: dict[str, Point]
) -> None:
    figure = render.new_figure(11, 7)
    rows = zip(
        figure.subplots(2, 3),
        ("the paper's settings", "our default"),
        (by_paper, defaults),
        strict=True,
    )
    for panels, method, points in rows:
        for panel, (name, point) in zip(panels, points.items(), strict=True):
            assert point.image is not None and point.grid is not None
            axes, plane = (
                ((1, 0), point.image[:, :, 0].T)
                if phantoms.x_down
                else ((0, 1), point.image[:, :, 0])
            )
            render.show_plane(panel, plane, point.grid, axes, **render.value_range(plane))
            panel.yaxis.set_inverted(phantoms.x_down)
            tau = np.mean(point.findings.resolved["adapt.tau"])
            panel.set_title(f"{name}: {method}, τ = {tau * 1e6:.2g} µs", fontsize=10)
    figure.suptitle(f"{phantoms.label} (each on its own scale)")
    save(folder, "phantoms", figure)
