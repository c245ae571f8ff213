"""What a calibration has found, in the scanner's terms."""

import itertools
from collections.abc import Iterator

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.positions import millimetres
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.physics.sequence import AXIS_NAMES

NOTABLE = 0.005  # a share, or rad: smaller differences from the header are not worth a word
NOTABLE_SHIFT = 5e-5  # m
KNOWN = 0.05  # the deviation of the curve's logarithm, up to which it counts as measured


def scanner_report(known: TracerCalibration) -> list[str]:
    """Whole sentences."""
    sentences = [
        _sentence("Against the header, the gradient is", list(_gradient(known))),
        _sentence("Against each other, the drives differ:", list(_drive(known))),
        _sentence("The receivers see each other:", list(_coupling(known))),
    ]
    if abs(known.fields.origin).max() > NOTABLE_SHIFT:
        sentences.append(f"The selection field is zero at {millimetres(known.fields.origin)}.")
    return [*filter(None, sentences), _chain(known), f"The tracer acts like {known.tracer}."]


def _sentence(lead: str, parts: list[str]) -> str:
    return f"{lead} {', and '.join(parts)}." if parts else ""


def _gradient(known: TracerCalibration) -> Iterator[str]:
    mapping = known.fields.gradient_map
    for name, scale in zip(AXIS_NAMES, mapping.diagonal(), strict=True):
        if abs(change := abs(scale) - 1) > NOTABLE:
            yield f"{_percent(change)} {'steeper' if change > 0 else 'flatter'} along {name}"
        if scale < 0:
            yield f"mirrored along {name}"
    if (shear := abs(mapping - np.diag(mapping.diagonal())).max()) > NOTABLE:
        yield f"tilted by up to {np.degrees(shear):.1f}°"


def _drive(known: TracerCalibration) -> Iterator[str]:
    fields, (first, *others) = known.fields, known.gains
    for axis in others if fields.drive_phase.any() else ():
        name, reference = AXIS_NAMES[axis], AXIS_NAMES[first]
        if abs(change := fields.drive_gain[axis] / fields.drive_gain[first] - 1) > NOTABLE:
            comparison = "stronger" if change > 0 else "weaker"
            yield f"{name} is {_percent(change)} {comparison} than {reference}"
        if abs(turn := fields.drive_phase[axis] - fields.drive_phase[first]) > NOTABLE:
            verb = "leads" if turn > 0 else "trails"
            yield f"{name} {verb} {reference} by {np.degrees(abs(turn)):.1f}°"


def _coupling(known: TracerCalibration) -> Iterator[str]:
    for channel, coil in itertools.permutations(known.gains, 2):
        if known.coupling is not None and abs(share := known.coupling[channel, coil]) > NOTABLE:
            yield f"{AXIS_NAMES[coil]} couples {100 * share:.1f} % into {AXIS_NAMES[channel]}"


def _chain(known: TracerCalibration) -> str:
    assert known.curve is not None
    delay, phase = (known.delay or 0) * 1e6, np.degrees(known.phase or 0)
    rest = f"a delay of {delay:.2f} µs and a phase of {phase:z.0f}°"
    if not known.has_transfer_function:
        return (
            f"No transfer function is stated, so the whole receive chain was fitted, with {rest}."
        )
    axes = list(known.gains)
    deviation: Array = known.curve.deviation[axes]
    measured = known.curve.logarithm[axes][deviation <= max(KNOWN, deviation.min())]
    error = np.sqrt(np.mean(abs(np.expm1(measured)) ** 2))
    return f"The receive chain is {_percent(error)} (RMS) off its transfer function, beyond {rest}."


def _percent(share: float) -> str:
    return f"{100 * abs(share):.1f} %"
