"""What an image keeps of its scan, so that the amount in any region can come from the data."""

from dataclasses import dataclass

from mpirecon.arrays import Array
from mpirecon.data.frames import Frames
from mpirecon.physics.grid import Grid


@dataclass(frozen=True, eq=False)
class CondensedScan:
    """data = amounts @ response + error, for the amounts of T tracers in the N cells of `lattice`.

    The R values of a frame have independent errors of variance 1, from noise and model together.
    Amounts are in the image's unit times litres, in the order (T, nx, ny, nz).

    names: of the tracers. response: (T·N, R). data: (R,) for each frame.
    scene: (T·N,), the amounts of a sparse fit, which says where there is tracer.
    noise: (R,), the share of each error's variance that is noise. The rest is the model's error in
    a frame whose signal has the squared norm `strength`.
    scale_deviation: the relative standard deviation that the model gives to all amounts.
    """

    lattice: Grid
    names: tuple[str, ...]
    response: Array
    data: Frames
    scene: Array
    noise: Array
    strength: float
    scale_deviation: float

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.names), *self.lattice.size.tolist()
