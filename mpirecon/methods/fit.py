"""The result that every reconstruction method returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.data.condensed_scan import CondensedScan
from mpirecon.data.frames import Frames
from mpirecon.numerics.threads import in_threads
from mpirecon.physics.grid import Grid


class Pictures(NamedTuple):
    """The signal fit of any frames, for `measuring.agreement` to call.

    fit: from spectra (F, P, C, K), and perhaps a guess, to images in multiples of `unit` moments
    per m³. per_task: the frames that it should be given together.
    """

    fit: Callable[[Array, Array | None], Array]
    unit: float
    per_task: int

    def mapped(
        self, function: Callable[[Array], Array], spectra: Frames, values: int, threads: int
    ) -> Frames:
        """Flat frames of so many `values`. Threads share out the chunks, or else their tasks."""
        if len(replace(spectra, shape=(values,)).starts) >= 2 * threads:
            spectra, threads = spectra.shared(threads), 1
        return spectra.map(
            lambda chunk: in_threads(function, chunk, threads, self.per_task), (values,)
        )


@dataclass(frozen=True, eq=False)
class Fit:
    """Reconstructed images, before they are cropped and scaled.

    frames: of the model's image shape on `grid`, which includes the padding.
    reference: the image of the signal's reference.
    settled: the settings, with the values used in place of `auto`.
    nu0_deviation: None if ν₀ was given.
    resolution: by image axis, the distance in m at which two dots are told apart.
    pictures: for a method whose images can be made to agree with a measurement.
    condensed, noise_samples: as in `Image`, once that is done.
    """

    frames: Frames
    reference: Array
    grid: Grid
    settled: Deconvolve
    nu0_deviation: float | None = None
    resolution: Array | None = None
    pictures: Pictures | None = None
    condensed: CondensedScan | None = None
    noise_samples: Array | None = None


def fit_frames(
    solve: Callable[[Array], Array], data: Frames, reference: Array, threads: int, per_task: int
) -> tuple[Frames, Array]:
    """What `solve` makes of `data`, in stacks of `per_task` frames, and of `reference`."""
    first = solve(data.all() if data.count == 1 else reference[None])  # one frame is the reference
    each = partial(in_threads, solve, threads=threads, per_task=per_task)
    return Frames.of(first) if data.count == 1 else data.map(each, first.shape[1:]), first[0]
