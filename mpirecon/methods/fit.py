"""What every method of reconstruction gives."""

from collections.abc import Callable
from dataclasses import dataclass

from mpirecon.arrays import Array
from mpirecon.data.frames import Frames
from mpirecon.physics.grid import Grid


@dataclass(frozen=True)
class Settled:
    """The values that a method used in place of `auto`, named as the keys of `deconvolve`."""

    denoiser: str | None
    nu0: float
    solver: str
    iterations: int
    beta: list[list[float]] | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """frames: of the model's image shape on `grid`, which includes the padding.

    reference: the image of the signal's reference. nu0_deviation: None if ν₀ was given.
    noise_samples: (S, *frames.shape), draws of what the noise does to `reference`.
    resolution: by image axis, the full width at half maximum in m that the noise allows.
    padding_percent: if the method chose it.
    """

    frames: Frames
    reference: Array
    grid: Grid
    settled: Settled
    nu0_deviation: float | None = None
    noise_samples: Array | None = None
    resolution: Array | None = None
    padding_percent: float | None = None


def fit_frames(
    solve: Callable[[Array], Array], data: Frames, reference: Array, shape: tuple[int, ...]
) -> tuple[Frames, Array]:
    """The images of `data` and that of `reference`, which in a single scan is the same."""
    frames = data.map(solve, shape)
    return frames, (frames.all() if data.count == 1 else solve(reference[None]))[0]
