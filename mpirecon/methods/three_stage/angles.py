"""A stepped line's scan as a series of 2D scans with a field-free point, one for each angle."""

from dataclasses import dataclass, replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.frames import Frames
from mpirecon.data.signal import AdaptedSignal
from mpirecon.errors import ScanError
from mpirecon.physics.cross_section import ACROSS, ALONG, PIVOT, CrossSection, views_of
from mpirecon.physics.grid import SLICE_THICKNESS, Grid
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.sequence import ScanSequence

ALIKE = 2e-3  # of the drive's amplitude, or in radians: a smaller difference is rounding
REMEDY = "use deconvolve.data_term: signal, which needs no core stage"


@dataclass(frozen=True, eq=False)
class Angles:
    """patches: (A, Q), those of each angle. across: (A, 3). section: what each angle scans."""

    patches: Array
    across: Array
    pivot: int
    section: CrossSection

    def grid_for(self, target: Grid) -> Grid:
        """That of the projections: with `target`'s slices, and voxels as wide as its own."""
        plane = [axis for axis in target.axes if axis != self.pivot]
        width = (target.spacing * abs(self.across).max(axis=0))[plane].min()
        low, high = self.section.covered[:, ACROSS]
        return Grid(
            np.array([max(round((high - low) / width), 1), 1, target.size[self.pivot]]),
            np.array([high - low, SLICE_THICKNESS, target.fov[self.pivot]]),
            np.array([(low + high) / 2, 0, target.centre[self.pivot]]),
            (ACROSS, PIVOT),
        )

    def series(self, adapted: AdaptedSignal) -> AdaptedSignal:
        """Every image's angles in turn, and then the reference's if there are several images.

        Its own reference is the strongest angle. A bin counts if most angles have it.
        """
        signal, count = adapted.measured, len(self.patches)
        channels, mixing, noise = self._channels(signal.channels, adapted.noise)

        def turned(spectra: Array) -> Array:
            rows = np.einsum("aqlck,faqck->faqlk", mixing, spectra[:, self.patches])
            return rows.reshape(-1, *noise.shape) * np.isfinite(noise)

        spectra, references = adapted.spectra, turned(adapted.reference[None])

        def read(start: int, stop: int) -> Array:
            images = range(start // count, -(-stop // count))
            each = [
                turned(spectra.read(n, n + 1)) if n < spectra.count else references for n in images
            ]
            return np.concatenate(each)[start % count :][: stop - start]

        strongest = max(references, key=lambda values: np.linalg.norm(values / noise))
        projected = replace(
            signal,
            sequence=self.section,
            channels=channels,
            spectra=Frames((spectra.count + (spectra.count > 1)) * count, noise.shape, read),
            reference=strongest,
            noise=noise,
        )
        damping = np.broadcast_to(adapted.damping.min(axis=0), noise.shape[1:])
        return AdaptedSignal(projected, np.ones(damping.shape), damping, adapted.findings)

    def _channels(
        self, channels: tuple[int, ...], noise: Array
    ) -> tuple[tuple[int, ...], Array, Array]:
        """The section's L channels, their best estimates (A, Q, L, C, K) and noise (Q, L, K)."""
        directions = np.broadcast_arrays(self.across, np.eye(3)[self.pivot])
        seen = np.stack(directions, axis=1)[..., list(channels)]
        if not (present := abs(seen).max(axis=(0, 2)) > 0.1).any():
            raise ScanError(f"no receive coil points across the field-free line; {REMEDY}")
        seen = seen[:, None, present, :, None]
        weighted = seen / noise[self.patches][:, :, None] ** 2
        precision = (weighted * seen).sum(axis=3, keepdims=True)
        mixing = np.divide(weighted, precision, out=0 * weighted, where=precision > 0)
        typical = np.sqrt(np.quantile(precision[:, :, :, 0], 0.5, axis=0, method="lower"))
        noise = np.divide(1, typical, out=np.full_like(typical, np.inf), where=typical > 0)
        return tuple(np.array([ACROSS, PIVOT])[present].tolist()), mixing, noise


def angles_of(sequence: LineSequence) -> Angles:
    """Raises a ScanError that says why the scan is no such series."""

    def refusal(reason: str) -> ScanError:
        return ScanError(
            "the paper's core stage needs the same 2D scan at each angle of a field-free line, "
            f"but {reason}; {REMEDY}"
        )

    if sequence.gradient.shape[1] > 1:
        raise refusal("this line turns continuously")
    if (views := views_of(sequence)) is None:
        raise refusal("this line does not simply turn about one axis")
    if len(views.section.axes) < 2:
        raise refusal("this line only moves in one direction at each")
    across, fields = views.frames[:, ACROSS], views.section.field
    label = np.unique((across / ALIKE).round() + 0.0, axis=0, return_inverse=True)[1].ravel()
    offsets = (fields.mean(axis=1) / (ALIKE * sequence.amplitude)).round()
    order, counts = np.lexsort((*offsets.T, label)), np.bincount(label)
    if np.ptp(counts):
        raise refusal("the angles differ in their number of patches")
    patches = order.reshape(len(counts), -1)
    if abs(fields[patches] - fields[patches[0]]).max() > ALIKE * sequence.amplitude:
        raise refusal("the fields do not turn with the line")
    if fields[..., ALONG].any():
        raise refusal("there is a field along the line")
    return Angles(patches, across[patches[:, 0]], views.pivot, views.section.of_patches(patches[0]))


def has_core_stage(sequence: ScanSequence) -> bool:
    try:
        return (
            bool(angles_of(sequence)) if isinstance(sequence, LineSequence) else sequence.is_uniform
        )
    except ScanError:
        return False
