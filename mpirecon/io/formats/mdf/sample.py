"""The size and the iron of a calibration's sample. A malformed entry counts as a missing one."""

import contextlib

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.quantities import Auto, Floats
from mpirecon.config.reconstruction import LARGEST_SAMPLE
from mpirecon.data.recording import lattice_of
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.mdf.acquisition import is_hybrid

SIZE = "calibration/deltaSampleSize"
USUAL_SAMPLE = np.array([2e-3, 2e-3, 1e-3])  # m: OpenMPIData's, and a common one at 2 T/m
WIDEST_STEP = 4e-3  # m: on a coarser grid the sample does not fill a voxel
LARGEST_VOLUME = 1.25e-7  # m³, a cube of 5 mm: more is that of the stock, not of the sample


def read_iron(file: Reader) -> float | None:
    """Read the sample's iron in mol, summed over the tracers. MDF's default solute is iron."""
    with contextlib.suppress(InputError, ValueError):
        solutes = set(file.text("tracer/solute", "Fe").lower().split(", "))
        amounts = file.array("tracer/concentration").ravel() * file.array("tracer/volume").ravel()
        if solutes <= {"fe", "iron"} and (amounts >= 0).all() and amounts.any():
            return float(amounts.sum())
    return None


def read_sample_size(file: Reader) -> Array | None:
    """Read the sample's size (3,) m, or None. Converters write zeros where it is not known."""
    with contextlib.suppress(InputError):
        if 0 < (size := abs(file.vector(SIZE))).max() <= LARGEST_SAMPLE:
            return size
    return None


def find_sample_size(file: Reader, positions: Array, given: Auto | Floats) -> tuple[Array, str]:
    """Choose the `given` size, the file's or else an inferred one, and return any warning too.

    It is (3,) m, except that a single given length stays single.
    """
    stated = read_sample_size(file)
    if given != "auto":
        sides = np.array(given * 2 if len(given) == 1 else given)
        size = np.array(given if len(given) == 1 else (*given, 0)[:3])
        if stated is None or np.allclose(sides, stated[: len(sides)], 0.01, 0):
            return size, ""
        return size, (
            f"{file.path}: /{SIZE} is {_millimetres(stated)}, but the size given for the sample, "
            f"{_millimetres(np.array(given))}, is used."
        )
    if stated is not None:
        return stated, ""
    is_ours = "_provenance" in file and file.flag("experiment/isSimulation")
    # A spectrometer's field is the same all over its sample, and a simulation's sample is a point.
    if is_hybrid(file) or is_ours or file.text("calibration/method").lower() == "simulation":
        return np.zeros(3), ""
    size, basis = _inferred_size(file, positions)
    return size, (
        f"{file.path} does not give the size of its sample, so it is taken as "
        f"{_millimetres(size)}, {basis}. If that is wrong, set particles.matrix_sample_size."
    )


def _inferred_size(file: Reader, positions: Array) -> tuple[Array, str]:
    """Infer the size (3,) m: the shape of a voxel, scaled to any stated volume of tracer."""
    steps = np.array([np.diff(x).min() if len(x) > 1 else 0 for x in lattice_of(positions)[0]])
    size, basis = USUAL_SAMPLE, "a usual size"
    if 0 < steps.max() <= WIDEST_STEP:
        scale = np.mean((steps / USUAL_SAMPLE)[steps > 0])
        size, basis = np.where(steps > 0, steps, scale * USUAL_SAMPLE), "from the grid's steps"
    with contextlib.suppress(InputError):
        if 0 < (volume := file.array("tracer/volume").sum() * 1e-3) <= LARGEST_VOLUME:
            size = size * np.cbrt(volume / size.prod())
            basis = f"from the {volume * 1e9:.3g} µL in /tracer/volume"
    return size, basis


def _millimetres(size: Array) -> str:
    return " x ".join(f"{length * 1e3:.3g}" for length in size) + " mm"
