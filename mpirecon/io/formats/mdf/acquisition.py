"""The /acquisition group of an MDF, in every form that versions and converters give it."""

import contextlib

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.preprocess import Preprocess
from mpirecon.data.overrides import Override, gradient_text, offsets_text
from mpirecon.data.recording import Acquisition
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf.drive import DRIVE, STRONGEST_FIELD, read_drive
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
    if file.text("scanner/topology").upper() == "MPS" and not is_hybrid(file):
        problem = "is MPS: this is a spectrometer measurement"
        raise file.error("scanner/topology", problem, "only imaging scans can be reconstructed")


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


def overridden_fields(file: Reader, settings: Preprocess) -> list[Override]:
    """List the fields in the file that `settings` replace by different values."""
    periods, found = read_periods(file), []
    if (given := given_gradient(settings, periods)) is not None and not is_hybrid(file):
        with contextlib.suppress(InputError):  # an unusable value states nothing
            if (
                abs((stated := read_gradient(file, periods)) - given).max()
                > 1e-3 * abs(given).max()
            ):
                texts = gradient_text(stated), gradient_text(given)
                found.append(Override(GRADIENT, "preprocess.gradient", *texts))
    if (given := given_offsets(settings, periods)) is not None and OFFSET in file:
        with contextlib.suppress(InputError):
            if abs((stated := read_offset(file, periods)) - given).max() > 1e-6:
                texts = offsets_text(stated), offsets_text(given)
                found.append(Override(OFFSET, "preprocess.offsets", *texts))
    return found


def _patches(gradient: Array, offset: Array, drive: Drive) -> tuple[Array, Array]:
    """Group periods with equal fields.

    Returns each patch's first (P,) and each one's patch (J,).
    """
    fields = (gradient, offset, drive.strength, np.where(drive.strength, drive.phase, 0))
    varying = [values.reshape(len(offset), -1) for values in fields if (values != values[0]).any()]
    if not varying:
        return np.zeros(1, int), np.zeros(len(offset), int)
    table = np.hstack(varying).round(7) + 0.0
    _, first, label = np.unique(table, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[label.ravel()]


def read_gradient(file: Reader, periods: int) -> Array:
    """Read the gradient, (J, Y, 3, 3) T/m. Y is 1 unless a line turns within a period."""
    if is_hybrid(file):  # a spectrometer has none, and MPIMeasurements.jl writes this one
        return np.broadcast_to(np.eye(3), (periods, 1, 3, 3))
    remedy = "give the selection field's gradient in T/m, as in preprocess.gradient=[-1, -1, 2]"
    if GRADIENT not in file:
        raise file.error(GRADIENT, "is missing", remedy)
    stored = gradient = file.array(GRADIENT)
    # (3, 3) is a matrix, unless there are three periods and it reads as their diagonals.
    rows_are_diagonals = periods == 3 and gradient.all()
    if (
        gradient.ndim in (1, 2)
        and gradient.shape[-1] == 3
        and (gradient.size != 9 or rows_are_diagonals)
    ):
        gradient = gradient.reshape(-1, 3, 1) * np.eye(3)
    gradient = _per_period(file, GRADIENT, gradient, (3, 3), periods, stored.shape)
    if not gradient.any():
        raise file.error(GRADIENT, "is zero, as in a spectrometer", remedy)
    if not 1e-3 < abs(gradient).max() < 1e3:
        raise file.error(GRADIENT, f"reaches {abs(gradient).max():g} T/m", remedy)
    steps = gradient[:1] if (gradient == gradient[0]).all() else gradient
    distinct = np.unique(steps.reshape(-1, 3, 3), axis=0)
    if is_line(distinct).all():
        return gradient
    if not is_point(distinct).all():
        problem = "is singular, but does not give a field-free line in every period"
        raise file.error(GRADIENT, problem, "only a point or a line can be reconstructed")
    _check_steady(file, GRADIENT, gradient)
    return gradient


def read_offset(file: Reader, periods: int) -> Array:
    """Read the offset field of each period, (J, 3) T."""
    offset = file.array(OFFSET) if OFFSET in file else np.zeros(3)
    if abs(offset).max() > STRONGEST_FIELD:
        remedy = "store it in tesla, not mT, or give preprocess.offsets"
        raise file.error(OFFSET, f"reaches {abs(offset).max():g} T", remedy)
    offset = _per_period(file, OFFSET, offset, (3,), periods, offset.shape)
    _check_steady(file, OFFSET, offset)
    return offset[:, 0]


def _check_steady(file: Reader, name: str, values: Array) -> None:
    if values.shape[1] > 1:
        raise file.error(name, "changes within a period", "store each step as a period of its own")


def _per_period(
    file: Reader,
    name: str,
    values: Array,
    item: tuple[int, ...],
    periods: int,
    stored: tuple[int, ...],
) -> Array:
    """Broadcast ([J, [Y,]] *item) to (J, Y, *item), with Y = 1 if all steps agree."""
    leading = values.shape[: max(values.ndim - len(item), 0)]
    if (
        values.shape[len(leading) :] != item
        or len(leading) > 2
        or leading[:1] not in ((), (1,), (periods,))
    ):
        raise file.error(name, f"has shape {stored}, not {(periods, 1, *item)}")
    values = values.reshape(*(*leading, 1, 1)[:2], *item)
    if np.allclose(values, values[:, :1], atol=1e-9):
        values = values[:, :1]
    return np.broadcast_to(values, (periods, *values.shape[1:]))


def _cycles_per_period(file: Reader, drive: Drive, samples: int, step: float) -> int:
    """Count the repeats of the trajectory in a period, as in 2D scans recorded at 3D length."""
    turns = drive.driven_frequencies * samples * step
    if abs(turns - turns.round()).max() > 1e-3 or turns.min() < 0.5 or turns.max() > samples / 4:
        raise file.error(
            f"{DRIVE}/divider",
            f"puts {', '.join(f'{n:.6g}' for n in turns)} drive cycles into the "
            f"{samples} samples of a period",
            "they must be whole and well sampled, so check baseFrequency, "
            "bandwidth and numSamplingPoints",
        )
    return int(np.gcd.reduce([samples, *turns.round().astype(int)]))
