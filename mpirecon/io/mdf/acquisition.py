"""The /acquisition group of an MDF, in every form that versions and converters give it."""

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.data.recording import Acquisition
from mpirecon.io.hdf5 import Reader
from mpirecon.io.mdf.drive import DRIVE, STRONGEST_FIELD, read_drive
from mpirecon.physics.drive import Drive
from mpirecon.physics.line_sequence import is_line

RECEIVER = "acquisition/receiver"
GRADIENT = "acquisition/gradient"
OFFSET = "acquisition/offsetField"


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


def check_topology(file: Reader) -> None:
    if file.text("scanner/topology").upper() == "MPS":
        problem = "is MPS: this is a spectrometer measurement"
        raise file.error("scanner/topology", problem, "only imaging scans can be reconstructed")


def read_acquisition(file: Reader, needs_gradient: bool = True) -> Acquisition:
    """An empty scan needs no gradient: it is then all zero if the file has none."""
    periods, samples, step = read_periods(file), read_samples(file), read_step(file)
    drive = read_drive(file, periods)
    gradient = read_gradient(file, periods) if needs_gradient else np.zeros((periods, 1, 3, 3))
    offset = read_offset(file, periods)

    fields = (gradient, offset, drive.strength, drive.phase * (drive.strength != 0))
    table = np.hstack([values.reshape(periods, -1) for values in fields]).round(7) + 0.0
    _, first, label = np.unique(table, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)  # patches are numbered as they first occur
    first = first[order]
    averages = file.number(file.first("acquisition/numAverages", f"{DRIVE}/averages"), 0, 1e12, 1)
    cycles, turning = _cycles_per_period(file, drive, samples, step), gradient.shape[1] > 1
    return Acquisition(
        Drive(drive.frequency, drive.triangle, drive.strength[first], drive.phase[first]),
        gradient[first, 0],
        offset[first],
        np.argsort(order)[label.ravel()],
        samples,
        1 if turning else cycles,
        step,
        samples * step * periods * max(averages, 1),
        gradient[first] if turning else None,
    )


def read_gradient(file: Reader, periods: int) -> Array:
    """(J, Y, 3, 3) T/m. Y is 1 unless a field-free line turns within a period."""
    remedy = "add the selection field's gradient in T/m; without one, positions are unknown"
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
        raise file.error(GRADIENT, f"reaches {abs(gradient).max():g} T/m", "store it in T/m")
    distinct = np.unique(gradient.reshape(-1, 3, 3), axis=0)
    if is_line(distinct).all():
        return gradient
    strengths = np.linalg.svd(distinct, compute_uv=False)
    if (strengths[:, -1] <= 1e-4 * strengths[:, 0]).any():
        problem = "is singular, but does not give a field-free line in every period"
        raise file.error(GRADIENT, problem, "only a point or a line can be reconstructed")
    _check_steady(file, GRADIENT, gradient)
    return gradient


def read_offset(file: Reader, periods: int) -> Array:
    """(J, 3) T."""
    offset = file.array(OFFSET) if OFFSET in file else np.zeros(3)
    if abs(offset).max() > STRONGEST_FIELD:
        raise file.error(OFFSET, f"reaches {abs(offset).max():g} T", "store it in tesla, not mT")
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
    """From ([J, [Y,]] *item) to (J, Y, *item), with Y = 1 if all steps agree."""
    leading = values.shape[: values.ndim - len(item)]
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
    """How often the trajectory repeats in a period, as in 2D scans recorded at 3D length."""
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
