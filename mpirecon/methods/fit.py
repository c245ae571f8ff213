"""The result that every reconstruction method returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from mpirecon.arrays import Array
from mpirecon.data.condensed_scan import CondensedScan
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


class Guide(Protocol):
    """The measurement, with which a picture is to agree; see `measuring.agreement`."""

    def project(self, spectra: Array) -> Array: ...

    def images(
        self, data: Array, picture: Callable[[Array], Array], unit: float, is_signed: bool
    ) -> Array: ...


@dataclass(frozen=True, eq=False)
class Fit:
    """Reconstructed images, before they are cropped and scaled.

    frames: of the model's image shape on `grid`, which includes the padding.
    reference: the image of the signal's reference. nu0_deviation: None if ν₀ was given.
    find_resolution: gives `resolution`, which a discarded fit never needs.
    padding_percent: if the method chose it.
    guided: gives flat frames that agree with a measurement, each followed by its data.
    condensed, noise_samples: as in `Image`, once that is done.
    """

    frames: Frames
    reference: Array
    grid: Grid
    settled: Settled
    nu0_deviation: float | None = None
    find_resolution: Callable[[], Array | None] = lambda: None
    padding_percent: float | None = None
    guided: Callable[[Guide], Frames] | None = None
    condensed: CondensedScan | None = None
    noise_samples: Array | None = None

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
