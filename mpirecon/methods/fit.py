"""The result that every reconstruction method returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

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
    """Reconstructed images, before they are cropped and scaled.

    frames: of the model's image shape on `grid`, which includes the padding.
    reference: the image of the signal's reference. nu0_deviation: None if ν₀ was given.
    sample_noise, find_resolution: give the two properties, which a discarded fit never needs.
    padding_percent: if the method chose it.
    """

    frames: Frames
    reference: Array
    grid: Grid
    settled: Settled
    nu0_deviation: float | None = None
    sample_noise: Callable[[], Array | None] = lambda: None
    find_resolution: Callable[[], Array | None] = lambda: None
    padding_percent: float | None = None

    @cached_property
    def noise_samples(self) -> Array | None:
        """(S, *frames.shape), draws of the error that noise and prior leave in a frame."""
        return self.sample_noise()

    @cached_property
    def resolution(self) -> Array | None:
        """By image axis, the distance in m at which two dots are told apart."""
        return self.find_resolution()


def fit_frames(
    solve: Callable[[Array], Array], data: Frames, reference: Array, shape: tuple[int, ...]
) -> tuple[Frames, Array]:
    """The images of `data` and that of `reference`, which in a single scan is the same."""
    frames = data.map(solve, shape)
    return frames, (frames.all() if data.count == 1 else solve(reference[None]))[0]
