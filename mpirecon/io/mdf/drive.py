"""The drive field of an MDF, in each order of axes that programs give it."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.io.hdf5 import Reader
from mpirecon.physics.drive import Drive

DRIVE = "acquisition/drivefield"
MOST_TONES = 16
WEAKEST_DRIVE = 1e-6  # T
STRONGEST_FIELD = 1.0  # T; more than this means that the file is not in SI units


def is_version_1(file: Reader) -> bool:
    return file.text("version").startswith(("0", "1"))


def read_drive(file: Reader, periods: int) -> Drive:
    """With one entry for each period, not yet for each patch."""
    name = f"{DRIVE}/strength"
    strength = file.array(name)
    if strength.ndim < 3:  # ([J,] D), with a single tone
        strength = np.atleast_2d(strength)[..., None]
    if strength.ndim != 3 or len(strength) not in (1, periods) or strength.shape[2] > MOST_TONES:
        raise file.error(
            name, f"has shape {strength.shape}, not (periods = {periods}, channels, tones)"
        )
    if strength[:, 3:].any():
        raise file.error(name, "drives more than three channels", "only x, y and z are supported")
    if abs(strength).max() < WEAKEST_DRIVE:
        raise file.error(
            name, "is zero: nothing moves the field-free point", "use a scan with a drive"
        )
    if abs(strength).max() > STRONGEST_FIELD:
        raise file.error(name, f"reaches {abs(strength).max():g} T", "store it in tesla, not mT")
    tones, driven = strength.shape[1:], (strength != 0).any(axis=0)

    def per_tone(name: str, values: Array) -> Array:
        if values.size not in (1, driven.size):
            raise file.error(name, f"has shape {values.shape}, not (channels, tones) = {tones}")
        # Bruker conversions store a single tone's values as a row.
        return np.broadcast_to(values.reshape(tones if values.size > 1 else ()), tones)

    name = f"{DRIVE}/divider"
    divider = per_tone(name, file.array(name))
    if (divider[driven] < 1).any():
        raise file.error(name, "must be at least 1 for every driven channel")
    frequency = file.number(f"{DRIVE}/baseFrequency", 1, 1e11) / np.where(driven, divider, np.inf)

    name = f"{DRIVE}/waveform"
    shapes = per_tone(name, file.texts(name) if name in file else np.array("sine"))
    shapes = np.char.lower(shapes.astype(str))
    if unknown := set(shapes[driven].tolist()) - {"sine", "triangle"}:
        problem = f"is {min(unknown)[:40]!r}, whose shape the file does not give"
        raise file.error(name, problem, "only sine and triangle are supported")

    name = f"{DRIVE}/phase"
    phase = (
        np.full(strength.shape, np.pi / 2)
        if is_version_1(file) and name not in file
        else file.array(name)
    )
    if phase.size not in (driven.size, periods * driven.size):
        raise file.error(name, f"has shape {phase.shape}, not that of strength, {strength.shape}")

    def on_three_axes(values: Array, leading: tuple[int, ...] = ()) -> Array:
        padding = [(0, 0)] * (values.ndim - 2) + [(0, max(3 - tones[0], 0)), (0, 0)]
        return np.broadcast_to(np.pad(values, padding)[..., :3, :], (*leading, 3, tones[1]))

    return Drive(
        on_three_axes(frequency),
        on_three_axes(shapes == "triangle"),
        on_three_axes(strength, (periods,)),
        on_three_axes(phase.reshape(-1, *tones), (periods,)),
    )
