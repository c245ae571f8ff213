"""The part of a measured system matrix that a scan needs."""

from dataclasses import dataclass

from mpirecon.arrays import Array


@dataclass(frozen=True, eq=False)
class MeasuredPatch:
    """The R rows that `bins` (C, K) marks, as the scan's signal would hold them.

    values: complex64 (S, R), with the sample at each position. noise: (R,) of one value.
    """

    bins: Array
    values: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class MeasuredSamples:
    """A sample's spectra at any `positions` (S, 3) m. sample_size: (3,) m.

    patches: one for each of the scan's. shifts: (P, 3) m, from where each was measured to where
    the scan has it. iron: mol in the sample, if the file tells.
    is_hybrid: the positions stand for static fields, and tell nothing of a scanner's geometry.
    scales: (P,), how many times as steep the scan's gradient is as that of each, if not 1.
    """

    name: str
    positions: Array
    sample_size: Array
    patches: tuple[MeasuredPatch, ...]
    shifts: Array
    iron: float | None = None
    is_hybrid: bool = False
    scales: Array | None = None


@dataclass(frozen=True, eq=False)
class MeasuredRows:
    """`MeasuredSamples` on a lattice, z fastest, with nodes at `coordinates` (m) on each axis."""

    name: str
    coordinates: tuple[Array, ...]
    sample_size: Array
    patches: tuple[MeasuredPatch, ...]
    shifts: Array
    iron: float | None = None
    scales: Array | None = None
