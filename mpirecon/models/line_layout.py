"""Tables for a field-free line that turns in steps: one serves all angles."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.models.mixture import Fineness, Layout
from mpirecon.physics.cross_section import ACROSS, ALONG, PIVOT, Views
from mpirecon.physics.particles import Tracer
from mpirecon.physics.sequence import ScanSequence


@dataclass(frozen=True, eq=False)
class TurnedTables:
    """The tables of all patches, with their rotations into the scanner's channels.

    own: for each patch, the table (N, R′) in its own frame; most are the same array.
    turn(patch): sparse (R, R′), from its rows to those of the scanner's channels.
    """

    own: Sequence[Array]
    turn: Callable[[int], sparse.csr_array]

    def __getitem__(self, patch: int) -> Array:
        """Return a patch's table in the scanner's channels: complex64 (N, R)."""
        return np.ascontiguousarray(self.own[patch] @ self.turn(patch).T)


class LineLayout:
    """As `Layout`, but each patch's lattice lies in its own frame, with one node along the line."""

    def __init__(
        self,
        sequence: ScanSequence,
        views: Views,
        channels: tuple[int, ...],
        fineness: Fineness,
        context: Context,
    ) -> None:
        self.sequence, self.views, self.channels = sequence, views, channels
        self._section = Layout(views.section, (ACROSS, ALONG, PIVOT), fineness, context)
        self.lattices = self._section.lattices
        self.identity = [*self._section.identity, views.frames, channels]

    @cached_property
    def bins(self) -> Array:
        """The predicted bins, bool (P, C, K).

        Channels in the plane of rotation have the same ones.
        """
        own = [PIVOT if channel == self.views.pivot else ACROSS for channel in self.channels]
        return self._sideways.bins[:, own]

    @cached_property
    def _sideways(self) -> Layout:
        """The layout with rows for the moment along the line too, which an easy axis can cause."""
        layout = copy(self._section)
        layout.bins, layout.identity = self._section.bins.copy(), [*layout.identity, "sideways"]
        layout.bins[:, [ACROSS, ALONG]] = layout.bins[:, [ACROSS, ALONG]].any(axis=1, keepdims=True)
        return layout

    def values(self, tracer: Tracer, by_species: bool = False) -> TurnedTables:
        layout = (
            self._sideways
            if any(species.easy_axis for species in tracer.species)
            else self._section
        )
        tables = cache(lambda turned: layout.values(turned, by_species))
        own = [tables(_rotated(tracer, frame))[p] for p, frame in enumerate(self.views.frames)]

        def turn(patch: int) -> sparse.csr_array:
            same_bin = sparse.eye_array(len(self.sequence.omega), dtype=np.float32)
            parts = self.views.frames[patch].T[list(self.channels)].astype(np.float32)
            whole = sparse.kron(parts, same_bin, format="csr")
            return whole[self.bins[patch].ravel()][:, layout.bins[patch].ravel()]

        return TurnedTables(own, cache(turn))


def _rotated(tracer: Tracer, frame: Array) -> Tracer:
    """Rotate the easy axes of immobilised species into a patch's `frame` (3, 3)."""
    rotated = [
        replace(species, easy_axis=tuple((frame @ species.easy_axis).round(9).tolist()))
        if species.easy_axis
        else species
        for species in tracer.species
    ]
    return replace(tracer, species=tuple(rotated))
