"""The paper's three figures of measured phantoms, for measured scans or simulated look-alikes."""

import itertools
from pathlib import Path

from mpirecon.commands.study.sweep import Sweep
from mpirecon.context import log
from mpirecon.errors import InputError
from mpirecon.figures.panels import contact_sheet
from mpirecon.io.formats.saved_config import CHAIN
from tools.paper.common import microseconds, reconstruct, save, sweep
from tools.paper.methods_figure import draw_methods
from tools.paper.phantoms import Phantoms

STOCK_CONFIGS = ("dot", "icecream", "spiral")  # other phantoms take the spiral's
DOT_TAUS = [0, 1e-7, 1e-6, 1e-5, 5e-5]
SPIRAL_TAUS = [0, 1e-7, 5e-7, 1e-6, 2e-6, 5e-6, 1e-5]


def draw_all(folder: Path, phantoms: Phantoms) -> None:
    """`phantoms.png` comes last, so that it stands for the whole set."""
    settings = phantoms.scanner | phantoms.paper
    by_paper = {
        name: reconstruct([subject], name if name in STOCK_CONFIGS else "spiral", settings)[0]
        for name, subject in phantoms.subjects.items()
    }

    def over_tau(name: str, taus: list[object]) -> Sweep:
        if by_paper[name].image is None:
            raise InputError(by_paper[name].cells["message"])
        # Estimated afresh at each τ, the delay would make up for τ and hide its effect.
        chain = {
            key: by_paper[name].findings.resolved[key]
            for key in (f"preprocess.{item}" for item in CHAIN)
        }
        return sweep([phantoms.subjects[name]], {"adapt.tau": taus}, name, settings | chain)

    pairs: list[object] = [*map(list, itertools.product(DOT_TAUS, repeat=2))]
    for name, draw, taus in (("dot", _dot, pairs), ("spiral", _spiral, list[object](SPIRAL_TAUS))):
        try:
            draw(folder, phantoms, over_tau(name, taus))
        except InputError as error:
            log.warning("The figure %s is left out: %s", name, error)
    draw_methods(folder, phantoms, [*by_paper.values()])


def _dot(folder: Path, phantoms: Phantoms, result: Sweep) -> None:
    count, tiles = len(DOT_TAUS), []
    for row in range(count):
        points = [result.points[0, row * count + column] for column in range(count)]
        tiles.append(
            [phantoms.tile(p.trace, p.core_grid) for p in points]
            + [phantoms.tile(p.image, p.grid) for p in points]
        )
    columns = [
        f"{kind}\nτy = {microseconds(tau)}" for kind in ("trace", "image") for tau in DOT_TAUS
    ]
    title = f"{phantoms.label}: the dot over τx and τy\n{phantoms.legend}"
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
        tiles.append(
            [phantoms.tile(entry, point.core_grid, True) for entry in entries]
            + [phantoms.tile(point.trace, point.core_grid), phantoms.tile(point.image, point.grid)]
        )
    rows = [f"τ = {microseconds(tau)}" for tau in SPIRAL_TAUS]
    title = f"{phantoms.label}: the spiral over τ\n{phantoms.legend}"
    save(
        folder,
        "spiral",
        contact_sheet(tiles, rows, ["A11", "A12", "A21", "A22", "trace", "image"], title),
        result,
    )
