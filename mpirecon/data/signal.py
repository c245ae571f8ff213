"""A scan's spectra, and what the paper's first two stages make of them.

F counts images, P patches, C receive channels, D drive axes and K bins. Spectra are scaled as
rfft(signal) / samples.
"""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.findings import Findings
from mpirecon.data.frames import Frames
from mpirecon.data.verdict import Verdict
from mpirecon.physics.grid import Grid
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.sequence import ScanSequence


@dataclass(frozen=True, eq=False)
class Timing:
    """times: (F,) s from the start of the scan to each image's. interval: s of data per image."""

    times: Array
    interval: float
    frames_per_image: int


@dataclass(frozen=True, eq=False)
class Spectrum:
    """values: complex (P, C, K). noise: the standard deviation of each; inf where unusable."""

    values: Array
    noise: Array

    def times(self, factor: Array) -> "Spectrum":
        """With each bin multiplied by `factor` (C, K). A factor of 0 makes it unusable."""
        size = np.where(factor, abs(factor), 1)
        return Spectrum(self.values * factor, np.where(factor, self.noise * size, np.inf))


@dataclass(frozen=True, eq=False)
class Signal:
    """The data, free of background and divided by the transfer function.

    channels: the field axis that each receives.
    spectra: complex (P, C, K) for each image; 0 in discarded bins.
    reference: a strong one of them, by which the weights of all are chosen.
    noise: (P, C, K) standard deviation of a bin of `spectra`; inf in discarded bins.
    snr: (P, C, K) of every measured bin, discarded ones too.
    clearest: the average that tells most about scanner and tracer, with no SNR threshold.
    transfer: complex (C, K) by which the stored data were divided; None if that is not known.
    precorrected: whether the file's data were divided by a transfer function already.
    faults: what is wrong with the samples and could not be mended, the worst first.
    scanner: its name, as far as the file gives one.
    drift: complex (Q, P, C, K), the modes in which the background drifts, each as large as its
    standard deviation. `spectra` and `reference` still hold unknown amounts of them in each patch.
    stated_transfer: (C, K), and induction: (C,), as the file has them; None if not known.
    """

    sequence: ScanSequence
    channels: tuple[int, ...]
    spectra: Frames
    reference: Array
    noise: Array
    snr: Array
    clearest: Spectrum
    timing: Timing
    unit: str
    findings: Findings
    transfer: Array | None = None
    precorrected: bool = False
    faults: tuple[Verdict, ...] = ()
    scanner: str = ""
    drift: Array | None = None
    stated_transfer: Array | None = None
    induction: Array | None = None

    @property
    def kept(self) -> Array:
        return np.isfinite(self.noise)


@dataclass(frozen=True, eq=False)
class AdaptedSignal:
    """The coil signal that Langevin particles would give: `measured` times `factor` (C, K).

    damping: (C, K), the part of `factor` that regularises the adaption; else 1.
    """

    measured: Signal
    factor: Array
    damping: Array
    findings: Findings

    @property
    def spectra(self) -> Frames:
        return self.measured.spectra.map(lambda spectra: spectra * self.factor)

    @property
    def reference(self) -> Array:
        return self.measured.reference * self.factor

    @property
    def noise(self) -> Array:
        return self.measured.noise * abs(self.factor)


@dataclass(frozen=True, eq=False)
class CoreResponse:
    """The MPI core response A, with signal = A(r(t)) · dH/dt.

    entries: (C, D, *grid.shape) for each image. reference: those of the signal's reference.
    grid: the voxels of `image_grid`'s lattice that lie in the covered box.
    gamma: the regulariser's weight, with its standard deviation if it was estimated.
    line: the scan's sequence if it has a field-free line. `signal`, `entries` and `grid` are then
    those of the series of its angles.
    """

    signal: Signal
    entries: Frames
    reference: Array
    grid: Grid
    image_grid: Grid
    gamma: float
    gamma_deviation: float | None
    solver: str
    line: LineSequence | None = None

    @property
    def findings(self) -> Findings:
        deviation = {} if self.gamma_deviation is None else {"core.gamma": self.gamma_deviation}
        return Findings({"core.gamma": self.gamma, "core.solver": self.solver}, deviation)
