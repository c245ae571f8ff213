"""How a scanner's fields differ from those that its header states."""

from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from mpirecon.arrays import Array
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.sequence import ScanSequence

Sequence = TypeVar("Sequence", bound=ScanSequence)


@dataclass(frozen=True, eq=False)
class Scanner:
    """The true field at x is G · gradient_map · (x − origin) + offset + the true drive.

    gradient_map: (3, 3). origin: (3,) m, where the selection field is zero.
    drive_gain, drive_phase: (3,) factors on the drive's amplitudes, and rad added to its phases.
    The default is a scanner that is what its header says.
    """

    gradient_map: Array = field(default_factory=lambda: np.eye(3))
    origin: Array = field(default_factory=lambda: np.zeros(3))
    drive_gain: Array = field(default_factory=lambda: np.ones(3))
    drive_phase: Array = field(default_factory=lambda: np.zeros(3))

    @property
    def is_nominal(self) -> bool:
        pairs = zip(vars(self).values(), vars(Scanner()).values(), strict=True)
        return all(np.array_equal(ours, nominal) for ours, nominal in pairs)

    def apply(self, sequence: Sequence) -> Sequence:
        """The header's `sequence` with this scanner's gradient, origin and drive."""
        if self.is_nominal:
            return sequence
        if isinstance(sequence, LineSequence):
            return self._apply_to_line(sequence)
        patches = range(sequence.patches)
        true = np.array([sequence.gradient_of(patch) for patch in patches]) @ self.gradient_map
        # A shear stays apart from the gradient, so that tables keep their mirror symmetry.
        gradient, driven = sequence.gradient * self.gradient_map.diagonal(), self.drive(sequence)
        relative = true @ np.linalg.inv(gradient)
        return replace(
            driven,
            gradient=gradient,
            relative_gradients=None if np.allclose(relative, np.eye(3)) else relative,
            field=driven.field - (true @ self.origin).round(9)[:, None],
        )

    def drive(self, sequence: Sequence) -> Sequence:
        """Apply only the drive's gains and phases. Each phase shifts its axis in time."""
        if (self.drive_gain == 1).all() and not self.drive_phase.any():
            return sequence
        spectrum = np.fft.rfft(sequence.field, axis=1)
        tones = abs(spectrum[:, 1:]).max(axis=0).argmax(axis=0) + 1
        bins = np.arange(spectrum.shape[1])[:, None]
        factor = np.where(bins, self.drive_gain * np.exp(1j * self.drive_phase * bins / tones), 1)
        spectra = spectrum, np.fft.rfft(sequence.field_rate, axis=1)
        field, rate = (np.fft.irfft(s * factor, sequence.samples, axis=1) for s in spectra)
        return replace(sequence, field=field, field_rate=rate)

    def _apply_to_line(self, sequence: Sequence) -> Sequence:
        """Apply the corrections that all angles of a field-free line share.

        Those are one scale across its axis of rotation and one along it, and the mirrored axes.
        """
        reach = abs(self.gradient_map.diagonal()) / self.drive_gain
        reach[:2] = np.sqrt(reach[:2].prod())
        scale = np.sign(self.gradient_map.diagonal()) * reach
        return replace(sequence, gradient=sequence.gradient * scale)
