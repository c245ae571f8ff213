"""The part of a measured system matrix that a scan needs."""

from dataclasses import dataclass

from mpirecon.arrays import Array


@dataclass(frozen=True, eq=False)
class MeasuredPatch:
    """The R rows that `bins` (C, K) marks, as the scan's signal would hold them.

    values: complex64 (N, R), with the sample at each place, z fastest. noise: (R,) of one value.
    """

    bins: Array
    values: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class MeasuredRows:
    """places: the sample's coordinates along x, y and z, in m. sample_size: (3,) m.

    patches: one for each of the scan's. shifts: (P, 3) m, from where each was measured to where
    the scan has it.
    """

    name: str
    places: tuple[Array, ...]
    sample_size: Array
    patches: tuple[MeasuredPatch, ...]
    shifts: Array
