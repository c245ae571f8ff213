"""Joining the patches of several scans into one signal."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.frames import Frames
from mpirecon.data.signal import Signal, Spectrum
from mpirecon.data.verdict import LEVELS
from mpirecon.errors import ScanError
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.sequence import ScanSequence


def joined(first: Signal, second: Signal) -> Signal:
    """Append the patches of `second` to those of `first`, whose times and findings are kept."""
    _check_alike(first, second)
    both = (first, second)

    def read(start: int, stop: int) -> Array:
        return np.concatenate([signal.spectra.read(start, stop) for signal in both], axis=1)

    noise, reference = (
        np.concatenate([first.noise, second.noise]),
        np.concatenate([first.reference, second.reference]),
    )
    return replace(
        first,
        sequence=_joined_sequence(first.sequence, second.sequence),
        spectra=Frames(first.spectra.count, noise.shape, read),
        reference=reference,
        noise=noise,
        snr=np.concatenate([first.snr, second.snr]),
        clearest=Spectrum(
            np.concatenate([first.clearest.values, second.clearest.values]),
            np.concatenate([first.clearest.noise, second.clearest.noise]),
        ),
        faults=tuple(sorted(first.faults + second.faults, key=lambda f: -LEVELS.index(f.level))),
        drift=_joined_drift(first, second),
    )


def _check_alike(first: Signal, second: Signal) -> None:
    ours, theirs = first.sequence, second.sequence
    if isinstance(ours, LineSequence) or isinstance(theirs, LineSequence):
        raise ScanError("only scans with a field-free point can be joined; reconstruct it alone")
    settings = "record both with the same drive frequencies and receiver"
    comparisons: dict[str, tuple[Any, Any, str]] = {
        "sampling": ((ours.samples, ours.step), (theirs.samples, theirs.step), settings),
        "drive frequencies": (ours.drive_frequencies, theirs.drive_frequencies, settings),
        "working channels": (first.channels, second.channels, "set preprocess.channels"),
        "number of images": (
            first.spectra.count,
            second.spectra.count,
            "choose as many with preprocess.frames",
        ),
        "unit": (first.unit == second.unit, True, "export both alike"),
        "use of a transfer function": (
            (first.precorrected, np.all(first.transfer == 1)),
            (second.precorrected, np.all(second.transfer == 1)),
            "export both alike",
        ),
    }
    for name, (one, other, remedy) in comparisons.items():
        if np.shape(one) != np.shape(other) or not np.allclose(one, other, 1e-6, 0):
            raise ScanError(f"it differs from the first scan in its {name}; {remedy}")


def _joined_sequence(first: ScanSequence, second: ScanSequence) -> ScanSequence:
    gradients = [part.gradient_of(p) for part in (first, second) for p in range(part.patches)]
    return replace(
        first,
        field=np.concatenate([first.field, second.field]),
        field_rate=np.concatenate([first.field_rate, second.field_rate]),
    ).with_gradients(np.array(gradients))


def _joined_drift(first: Signal, second: Signal) -> Array | None:
    """Each scan's modes, with zeros in place of those that only the other has."""
    count = max(0 if part.drift is None else len(part.drift) for part in (first, second))
    modes = [np.zeros((count, *part.noise.shape), complex) for part in (first, second)]
    for padded, part in zip(modes, (first, second), strict=True):
        if part.drift is not None:
            padded[: len(part.drift)] = part.drift
    return np.concatenate(modes, axis=1) if count else None
