"""The fields and the sampling of a Bruker scan.

The base frequency, the dividers and the cosine drives are in no parameter file. They are those
that MPIFiles.jl assumes, as are the signs of the offset fields.
"""

import math
from dataclasses import dataclass

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.io.formats.bruker.parameters import Parameters
from mpirecon.io.formats.mdf.acquisition import GRADIENT, OFFSET, RECEIVER
from mpirecon.io.formats.mdf.drive import DRIVE
from mpirecon.io.formats.mdf.header import Header
from mpirecon.io.formats.mdf.scan import RECEIVER_AXES
from mpirecon.physics.sequence import AXIS_NAMES

BASE_FREQUENCY = 2.5e6  # Hz
DIVIDERS = np.array([102, 96, 99])
OFFSET_SIGNS = np.array([-1, -1, 1])
LEGACY_TESLA_PER_VOLT = np.array([-4.3995e-4, 4.3995e-4, -1.0604e-3])
STRENGTH_KEY = "ACQ_MPI_drive_field_strength"
GRADIENT_KEY = "ACQ_MPI_selection_field_gradient"


@dataclass(frozen=True, eq=False)
class Sequence:
    """A record is the sum of `averages` periods, each with `cycles` cycles of `samples` samples.

    strength: (3,) T. bandwidth: Hz. receivers: the axis of each channel.
    """

    strength: Array
    bandwidth: float
    receivers: tuple[int, ...]
    samples: int
    cycles: int
    averages: int
    patches: int
    periods: int

    @property
    def record_bins(self) -> int:
        """The number of bins in a processed file, which holds spectra of whole records."""
        return self.samples * self.cycles // 2 + 1


def has_named_jobs(acqp: Parameters) -> bool:
    """Whether ACQ_jobs ends with a title, as in ParaVision 360, whose count is a field earlier."""
    return "ACQ_jobs" in acqp and "".join(acqp.words("ACQ_jobs")[8:9]).startswith("<")


def read_sequence(acqp: Parameters, method: Parameters) -> Sequence:
    strength = acqp.numbers(STRENGTH_KEY, 3) * 1e-3 * method.axes("PVM_MPI_ChannelSelect")
    strength[abs(strength) < 1e-7] = 0
    acqp.require(
        strength.any(), STRENGTH_KEY, "is zero on every enabled axis", "use a scan with a drive"
    )
    bandwidth = method.number("PVM_MPI_Bandwidth", 1e-3, 1e3) * 1e6
    size_key = "ACQ_jobs" if has_named_jobs(acqp) else "ACQ_size"
    record = acqp.whole(size_key, 1, limits.SAMPLES_PER_PERIOD)
    # 1D and 2D scans were often run as 3D ones with some amplitudes at zero.
    cycle = math.lcm(*DIVIDERS[strength != 0]) * 2 * bandwidth / BASE_FREQUENCY
    samples = round(cycle)
    acqp.require(
        abs(cycle - samples) <= 1e-6 * cycle and record % samples == 0,
        size_key,
        f"is {record}, which is not a multiple of the {cycle:g} samples of a drive cycle",
        "only the dividers 102, 96 and 99 of 2.5 MHz are known, so give an MDF of this scan",
    )
    patches = method.whole("MPI_NSteps", 1, limits.PERIODS_PER_FRAME, 1)
    repeats = method.whole("MPI_RepetitionsPerStep", 1, limits.PERIODS_PER_FRAME // patches, 1)
    return Sequence(
        strength,
        bandwidth,
        tuple(np.flatnonzero(acqp.axes("ACQ_ReceiverSelect")).tolist()),
        samples,
        record // samples,
        acqp.whole("NA", 1, 2**31),
        patches,
        patches * repeats,
    )


def acquisition_values(
    sequence: Sequence, acqp: Parameters, method: Parameters, site: Parameters
) -> Header:
    """Build the /acquisition group of an MDF. `site` is the file mpi.par."""
    periods = sequence.periods
    values: Header = {
        "acquisition/numAverages": sequence.averages * sequence.cycles,
        "acquisition/numPeriodsPerFrame": periods,
        f"{DRIVE}/numChannels": 3,
        f"{DRIVE}/baseFrequency": BASE_FREQUENCY,
        f"{DRIVE}/cycle": sequence.samples / (2 * sequence.bandwidth),
        f"{DRIVE}/divider": DIVIDERS[:, None],
        f"{DRIVE}/strength": np.broadcast_to(sequence.strength[:, None], (periods, 3, 1)),
        f"{DRIVE}/phase": np.broadcast_to(np.pi / 2, (periods, 3, 1)),
        f"{DRIVE}/waveform": np.full((3, 1), "sine"),
        f"{RECEIVER}/numChannels": len(sequence.receivers),
        f"{RECEIVER}/numSamplingPoints": sequence.samples,
        f"{RECEIVER}/bandwidth": sequence.bandwidth,
        f"{RECEIVER}/unit": "a.u.",
        RECEIVER_AXES: [AXIS_NAMES[axis] for axis in sequence.receivers],
    }
    if GRADIENT_KEY in acqp:
        gradient = np.diag(acqp.number(GRADIENT_KEY, -1e3, 1e3) * np.array([-0.5, -0.5, 1]))
        values[GRADIENT] = np.broadcast_to(gradient, (periods, 1, 3, 3))
    if (offsets := _offsets(sequence.patches, acqp, method, site)) is not None:
        values[OFFSET] = np.repeat(offsets + 0.0, periods // sequence.patches, axis=0)[:, None]
    return values


def _offsets(patches: int, acqp: Parameters, method: Parameters, site: Parameters) -> Array | None:
    """Read the offset fields (P, 3) T from the first source that the folder has."""
    if "MPI_FocusFieldX" in method:
        fields = [method.numbers(f"MPI_FocusField{axis}", patches) for axis in "XYZ"]
        return np.transpose(fields) * 1e-3 * OFFSET_SIGNS
    if "ACQ_MPI_frame_list" not in acqp:
        return np.zeros((1, 3)) if patches == 1 else None
    volts = acqp.numbers("ACQ_MPI_frame_list", 4 * patches).reshape(patches, 4)[:, 1:]
    if (key := "CONFIG_MPI_FF_calibration") not in site:
        return volts * LEGACY_TESLA_PER_VOLT * OFFSET_SIGNS
    calibration = site.numbers(key, 3)
    site.require(abs(calibration).min() >= 1e-30, key, "holds a zero")
    return volts / (1e5 * calibration) * OFFSET_SIGNS
