"""The /acquisition group of an MDF, in every form that versions and converters give it."""

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.preprocess import Preprocess
from mpirecon.data.recording import Acquisition, distinct_rows
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf.drive import DRIVE, read_drive, read_tesla
from mpirecon.physics.drive import Drive
from mpirecon.physics.line_sequence import is_line
from mpirecon.preprocess.geometry.given_fields import (
    corrected_drive,
    given_gradient,
    given_offsets,
    is_point,
)

RECEIVER = "acquisition/receiver"
GRADIENT = "acquisition/gradient"
OFFSET = "acquisition/offsetField"
FIELDS = "calibration/offsetFields"
_STEPS = "changes within a period", "store each step as a period of its own"


def periods_name(file: Reader) -> str:
    return file.first(
        "acquisition/numPeriodsPerFrame", "acquisition/numPeriods", "acquisition/numPatches"
    )


def read_periods(file: Reader) -> int:
    return file.count(periods_name(file), limits.PERIODS_PER_FRAME, default=1)


def read_samples(file: Reader) -> int:
    return file.count(f"{RECEIVER}/numSamplingPoints", limits.SAMPLES_PER_PERIOD)


def read_step(file: Reader) -> float:
    return 1 / (2 * file.number(f"{RECEIVER}/bandwidth", 1, 1e11))


def is_calibration(file: Reader) -> bool:
    """MPIFiles.jl also gives a scan that it saves from memory a /calibration, of defaults."""
    marks = ("method", "size", "positions", "offsetFields", "dataFD")
    return any(f"calibration/{name}" in file for name in marks)


def is_hybrid(file: Reader) -> bool:
    """Whether this is a calibration in which static fields stand in for sample positions."""
    if "calibration/positions" in file and FIELDS not in file:
        return False
    method = file.text("calibration/method").lower()
    if method in ("hybrid", "robot"):
        return method == "hybrid"
    return FIELDS in file and "calibration/positions" not in file and bool(file.array(FIELDS).any())


def check_topology(file: Reader) -> None:
    file.require(
        file.text("scanner/topology").upper() != "MPS" or is_hybrid(file),
        "scanner/topology",
        "is MPS: this is a spectrometer measurement",
        "only imaging scans can be reconstructed",
    )


def read_acquisition(
    file: Reader, settings: Preprocess | None = None, needs_gradient: bool = True
) -> Acquisition:
    """Read the fields and the sampling, with the fields of `settings` in place of the file's.

    An empty scan needs no gradient: it is then all zero if the file has no usable one.
    """
    settings = settings or Preprocess()
    periods, samples, step = read_periods(file), read_samples(file), read_step(file)
    drive = corrected_drive(read_drive(file, periods), settings)
    gradient, offset = given_gradient(settings, periods), given_offsets(settings, periods)
    offset = read_offset(file, periods) if offset is None else offset
    try:
        gradient = read_gradient(file, periods) if gradient is None else gradient
    except InputError:
        if needs_gradient:
            raise
        gradient = np.broadcast_to(0.0, (periods, 1, 3, 3))

    first, patch_of_period = _patches(gradient, offset, drive)
    averages = file.number(file.first("acquisition/numAverages", f"{DRIVE}/averages"), 0, 1e12, 1)
    cycles, turning = _cycles_per_period(file, drive, samples, step), gradient.shape[1] > 1
    return Acquisition(
        Drive(drive.frequency, drive.triangle, drive.strength[first], drive.phase[first]),
        gradient[first, 0],
        offset[first],
        patch_of_period,
        samples,
        1 if turning else cycles,
        step,
        samples * step * periods * max(averages, 1),
        gradient[first] if turning else None,
    )


def _patches(gradient: Array, offset: Array, drive: Drive) -> tuple[Array, Array]:
    """Group periods with equal fields.

    Returns the first period of each patch (P,), and the patch of each period (J,).
    """
    fields = (gradient, offset, drive.strength, np.where(drive.strength, drive.phase, 0))
    varying = [values.reshape(len(offset), -1) for values in fields if (values != values[0]).any()]
    return distinct_rows(np.hstack([np.zeros((len(offset), 1)), *varying]).round(7) + 0.0)


def read_gradient(file: Reader, periods: int) -> Array:
    """Read the gradient, (J, Y, 3, 3) T/m. Y is 1 unless a line turns within a period."""
    if is_hybrid(file):  # a spectrometer has none, and MPIMeasurements.jl writes this one
        return np.broadcast_to(np.eye(3), (periods, 1, 3, 3))
    remedy = "give the selection field's gradient in T/m, as in preprocess.gradient=[-1, -1, 2]"
    file.require(GRADIENT in file, GRADIENT, "is missing", remedy)
    gradient = file.array(GRADIENT)
    # (3, 3) is a matrix, unless there are three periods and it reads as their diagonals.
    rows_are_diagonals = periods == 3 and gradient.all()
    if (
        gradient.ndim in (1, 2)
        and gradient.shape[-1] == 3
        and (gradient.size != 9 or rows_are_diagonals)
    ):
        gradient = gradient.reshape(-1, 3, 1) * np.eye(3)
    gradient = _per_period(file, GRADIENT, gradient, (3, 3), periods)
    peak = abs(gradient).max()
    file.require(peak, GRADIENT, "is zero, as in a spectrometer", remedy)
    file.require(1e-3 < peak < 1e3, GRADIENT, f"reaches {peak:g} T/m", remedy)
    steps = gradient[:1] if (gradient == gradient[0]).all() else gradient
    distinct = np.unique(steps.reshape(-1, 3, 3), axis=0)
    if not is_line(distinct).all():
        file.require(
            is_point(distinct).all(),
            GRADIENT,
            "is singular, but does not give a field-free line in every period",
            "only a point or a line can be reconstructed",
        )
        file.require(gradient.shape[1] == 1, GRADIENT, *_STEPS)
    return gradient


def read_offset(file: Reader, periods: int) -> Array:
    """Read the offset field of each period, (J, 3) T."""
    remedy = "store it in tesla, not mT, or give preprocess.offsets"
    offset = read_tesla(file, OFFSET, remedy) if OFFSET in file else np.zeros(3)
    offset = _per_period(file, OFFSET, offset, (3,), periods)
    file.require(offset.shape[1] == 1, OFFSET, *_STEPS)
    return offset[:, 0]


def _per_period(
    file: Reader, name: str, values: Array, item: tuple[int, ...], periods: int
) -> Array:
    """Broadcast ([J, [Y,]] *item) to (J, Y, *item), with Y = 1 if all steps agree."""
    leading = values.shape[: -len(item)]
    if (
        values.shape[len(leading) :] != item
        or len(leading) > 2
        or leading[:1] not in ((), (1,), (periods,))
    ):
        raise file.error(name, f"has shape {file.layout(name)[0]}, not {(periods, 1, *item)}")
    values = values.reshape(*(*leading, 1, 1)[:2], *item)
    if np.allclose(values, values[:, :1], atol=1e-9):
        values = values[:, :1]
    return np.broadcast_to(values, (periods, *values.shape[1:]))


def _cycles_per_period(file: Reader, drive: Drive, samples: int, step: float) -> int:
    """Count the repeats of the trajectory in a period, as in 2D scans recorded at 3D length."""
    turns = drive.driven_frequencies * samples * step
    file.require(
        abs(turns - turns.round()).max() <= 1e-3
        and 0.5 <= turns.min() <= turns.max() <= samples / 4,
        f"{DRIVE}/divider",
        f"puts {', '.join(f'{n:.6g}' for n in turns)} drive cycles into the "
        f"{samples} samples of a period",
        "they must be whole and well sampled, so check baseFrequency, "
        "bandwidth and numSamplingPoints",
    )
    return int(np.gcd.reduce([samples, *turns.round().astype(int)]))
