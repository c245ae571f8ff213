"""What a calibration has found, in the scanner's terms."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.samples.positions import millimetres
from mpirecon.context import Context, log
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.data.verdict import Verdict
from mpirecon.models.calibrated import stored_chain
from mpirecon.physics.receive_chain import Curve, ReceiveChain
from mpirecon.physics.scanner import Scanner
from mpirecon.physics.sequence import AXIS_NAMES

NOTABLE = 0.005  # a share, or rad: smaller differences from the header are not worth a word
NOTABLE_CHANGE = 0.01  # likewise from a calibration, since an object tells less than a sample
NOTABLE_SHIFT, NOTABLE_DELAY = 5e-5, 1e-8  # m and s
KNOWN = 0.05  # the deviation of the curve's logarithm, up to which it counts as measured
# Of a curve, of the gains against each other, and of the drives' phases in rad. A scanner that has
# moved further was rebuilt or is another, so its fields may differ too, which no object shows.
MOST_DRIFT = (0.4, 0.15, 0.08)
CONTRADICTED = (
    "The scan contradicts the calibration by more than a scanner drifts, so the image may be worse "
    "than one without it."
)
CALIBRATE_AGAIN = (
    "Check that the file belongs to this tracer and scanner. Calibrate again, or leave it out."
)


def scanner_report(known: TracerCalibration) -> list[str]:
    """Whole sentences."""
    sentences = [
        _sentence("Against the header, the gradient is", list(_gradient(known))),
        _sentence(
            "Against each other, the drives differ:", list(_drive(known.fields, tuple(known.gains)))
        ),
        _sentence("The receivers see each other:", list(_coupling(known))),
    ]
    if abs(known.fields.origin).max() > NOTABLE_SHIFT:
        sentences.append(f"The selection field is zero at {millimetres(known.fields.origin)}.")
    return [*filter(None, sentences), _chain(known), f"The tracer acts like {known.tracer}."]


def change_report(
    change: ReceiveChain, drive_phase: Array, axes: tuple[int, ...], tracer: Sequence[str]
) -> str:
    """`change` is the chain over the calibration's. `tracer` says what that does now."""
    delay, turn = float(change.delay[0]), float(change.phase[0])
    longer, spread, off = "longer" if delay > 0 else "shorter", _spread(change), _off(change.curve)
    is_notable = {
        f"the delay is {abs(delay) * 1e6:.2f} µs {longer}": abs(delay) > NOTABLE_DELAY,
        f"the phase has turned by {np.degrees(turn):.1f}°": abs(turn) > NOTABLE_CHANGE,
        f"the channels' gains have moved {_percent(spread)} apart": spread > NOTABLE_CHANGE,
        f"the receive chain's frequency response differs by {_percent(off)}": off > NOTABLE_CHANGE,
    }
    parts = list(filter(is_notable.get, is_notable))
    parts += [f"the drive along {text}" for text in _drive(Scanner(drive_phase=drive_phase), axes)]
    parts += [f"the tracer {text}" for text in tracer]
    return _sentence("Since the calibration,", parts or ["the receive chain has moved a little"])


def outdated(
    sentence: str, change: ReceiveChain, drive_phase: Array, moved: float, context: Context
) -> Verdict | None:
    """Tell the `change_report`, and when to calibrate again. Doubt a file that is contradicted.

    `moved` is the share of its range that anything else has used.
    """
    sizes = _off(change.curve), _spread(change), np.ptp(drive_phase)
    excess = max(moved, *np.divide(sizes, MOST_DRIFT))
    if excess > 1:
        context.warn(f"{CONTRADICTED} {sentence}")
        return Verdict("doubtful", CONTRADICTED, CALIBRATE_AGAIN)
    advice = ", but calibrate again soon" if excess > 1 / 2 else ""
    log.info("%s The image allows for that%s.", sentence, advice)
    return None


def _spread(chain: ReceiveChain) -> float:
    return float(np.ptp(np.log(abs(chain.gain))))


def _off(curve: Curve) -> float:
    """How far a curve is from 1 where it is measured. A median, since a notch may move."""
    measured = curve.logarithm[curve.deviation <= max(KNOWN, curve.deviation.min())]
    return float(np.median(abs(measured)))


def _sentence(lead: str, parts: list[str]) -> str:
    return (
        f"{lead} {', '.join(parts[:-1])}{', and ' * (len(parts) > 1)}{parts[-1]}." if parts else ""
    )


def _gradient(known: TracerCalibration) -> Iterator[str]:
    mapping = known.fields.gradient_map
    for name, scale in zip(AXIS_NAMES, mapping.diagonal(), strict=True):
        if abs(change := abs(scale) - 1) > NOTABLE:
            yield f"{_percent(change)} {'steeper' if change > 0 else 'flatter'} along {name}"
        if scale < 0:
            yield f"mirrored along {name}"
    if (shear := abs(mapping - np.diag(mapping.diagonal())).max()) > NOTABLE:
        yield f"tilted by up to {np.degrees(shear):.1f}°"


def _drive(fields: Scanner, axes: tuple[int, ...]) -> Iterator[str]:
    first, *others = axes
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
    delay, phase = (known.delay or 0) * 1e6, np.degrees(known.phase or 0)
    rest = f"a delay of {delay:.2f} µs and a phase of {phase:z.0f}°"
    if not known.has_transfer_function:
        return (
            f"No transfer function is stated, so the whole receive chain was fitted, with {rest}."
        )
    error = _percent(_off(stored_chain(known, tuple(known.gains)).curve))
    return f"The receive chain is typically {error} off its transfer function, beyond {rest}."


def _percent(share: float) -> str:
    return f"{100 * abs(share):.1f} %"
