"""The drive field of an MDF, in each order of axes that programs give it."""

import math
from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.physics.drive import Drive

DRIVE = "acquisition/drivefield"
MAX_TONES = 16  # per channel; a longer axis is taken for that of the periods
LARGEST_PHASE = 1e6  # rad; far beyond it, rounding would stop the drive
WEAKEST_DRIVE = 1e-6  # T; less counts as no drive, since imaging takes millitesla
STRONGEST_FIELD = 1.0  # T; more than this means that the file is not in SI units


def is_version_1(file: Reader) -> bool:
    return file.text("version").startswith(("0", "1"))


@dataclass(frozen=True)
class Order:
    """How an array is stored: a letter per axis, J for periods, D for channels and F for tones."""

    axes: str
    shape: tuple[int, ...]

    def size(self, axis: str) -> int:
        return dict(zip(self.axes, self.shape, strict=True)).get(axis, 1)

    @property
    def tones(self) -> tuple[int, int]:
        return self.size("D"), self.size("F")

    def arrange(self, values: Array) -> Array:
        """Transpose and reshape stored values to (J, D, F)."""
        values = values.transpose([self.axes.index(axis) for axis in "JDF" if axis in self.axes])
        return values.reshape(self.size("J"), *self.tones)


# The specification's order comes first. MPIMeasurements.jl reverses it, version 1 has no tones,
# and MATLAB drops leading axes of length 1.
_ORDERS = {0: [""], 1: ["D", "F", "J"], 2: ["JD", "DF", "DJ", "FD"], 3: ["JDF", "FDJ"]}


def find_order(file: Reader, periods: int) -> Order:
    """Choose the axis order of the drive's strength that best fits the rest of the header."""
    name = f"{DRIVE}/strength"
    shape, dividers = file.layout(name)[0], file.layout(f"{DRIVE}/divider")[0]
    orders = [Order(axes, shape) for axes in _ORDERS.get(len(shape), [])]
    orders = [o for o in orders if o.size("J") in (1, periods) and o.size("F") <= MAX_TONES]
    file.require(orders, name, f"has shape {shape}, not (periods = {periods}, channels, tones)")
    stated = f"{DRIVE}/numChannels"
    channels = file.raw(stated).ravel().tolist() if len(orders) > 1 and stated in file else []
    return max(
        orders,
        key=lambda order: (
            math.prod(order.tones) == math.prod(dividers),
            [order.size("D")] == channels,
            order.tones[:: -1 if order.axes.startswith("FD") else 1] == dividers,
            order.size("J") == periods,
        ),
    )


def read_tesla(file: Reader, name: str, remedy: str = "store it in tesla, not mT") -> Array:
    """Read a magnetic field, and refuse one that is too strong to be in tesla."""
    values = file.array(name)
    peak = abs(values).max()
    file.require(peak <= STRONGEST_FIELD, name, f"reaches {peak:g} T", remedy)
    return values


def read_drive(file: Reader, periods: int) -> Drive:
    """Read the drive field, with an entry for each period. Periods are grouped later."""
    name = f"{DRIVE}/strength"
    strength, order = read_tesla(file, name), find_order(file, periods)
    strength = order.arrange(strength)
    file.require(
        not strength[:, 3:].any(),
        name,
        f"has shape {order.shape} and drives more than three channels",
        "only x, y and z are supported",
    )
    file.require(
        abs(strength).max() >= WEAKEST_DRIVE,
        name,
        "is zero: nothing moves the field-free point",
        "use a scan with a drive",
    )
    tones, driven = order.tones, (strength != 0).any(axis=0)

    def per_tone(name: str, values: Array) -> Array:
        file.require(
            values.size in (1, driven.size),
            name,
            f"has shape {values.shape}, not (channels, tones) = {tones}",
        )
        if values.shape == tones[::-1] and (order.axes.startswith("FD") or tones[0] != tones[1]):
            return values.T
        return np.broadcast_to(values.reshape(tones if values.size > 1 else ()), tones)

    name = f"{DRIVE}/divider"
    divider = per_tone(name, file.array(name))
    file.require((divider[driven] >= 1).all(), name, "must be at least 1 for every driven channel")
    frequency = file.number(f"{DRIVE}/baseFrequency", 1, 1e11) / np.where(driven, divider, np.inf)

    name = f"{DRIVE}/waveform"
    shapes = per_tone(name, file.texts(name) if name in file else np.array("sine"))
    shapes = np.char.lower(shapes.astype(str))
    for shape in sorted(set(shapes[driven].tolist())):
        file.require(
            shape in ("sine", "triangle"),
            name,
            f"is {shape[:40]!r}, whose shape the file does not give",
            "only sine and triangle are supported",
        )

    name = f"{DRIVE}/phase"
    phase = file.array(
        name, default=np.full(order.shape, np.pi / 2) if is_version_1(file) else None
    )
    peak = abs(phase).max()
    file.require(peak <= LARGEST_PHASE, name, f"reaches {peak:g} rad", "store it within one turn")
    file.require(
        phase.size in (driven.size, periods * driven.size),
        name,
        f"has shape {phase.shape}, not that of strength, {order.shape}",
    )
    if phase.ndim == len(order.shape) and Order(order.axes, phase.shape).tones == tones:
        phase = Order(order.axes, phase.shape).arrange(phase)

    def on_three_axes(values: Array, leading: tuple[int, ...] = ()) -> Array:
        padding = [(0, 0)] * (values.ndim - 2) + [(0, max(3 - tones[0], 0)), (0, 0)]
        return np.broadcast_to(np.pad(values, padding)[..., :3, :], (*leading, 3, tones[1]))

    return Drive(
        on_three_axes(frequency),
        on_three_axes(shapes == "triangle"),
        on_three_axes(strength, (periods,)),
        on_three_axes(phase.reshape(-1, *tones), (periods,)),
    )
