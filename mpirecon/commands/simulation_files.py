"""Reading a simulation's phantoms and tracers, and writing its scan."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.loading import stock_configs
from mpirecon.config.model import Config
from mpirecon.config.simulation import PHANTOMS, RANDOM, TRACERS, Simulate
from mpirecon.context import Context
from mpirecon.data.frames import Frames
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.errors import InputError
from mpirecon.io.formats.field_file import read_field
from mpirecon.io.formats.hdf5_writing import write_frames, write_values
from mpirecon.io.formats.mdf.header import TEXTS, Header, identity, new_header, unset_flags
from mpirecon.io.formats.provenance import Provenance
from mpirecon.io.formats.tracer_arrays import read_tracer
from mpirecon.io.store.atomic import Outputs
from mpirecon.simulation.phantoms import from_picture
from mpirecon.simulation.random_tracers import random_tracer
from mpirecon.simulation.scanner import Simulation
from mpirecon.simulation.scene import Given, Scene


def read_given(config: Config) -> Given:
    settings = config.simulate
    tracers = [_tracer(name, number, settings) for number, name in enumerate(settings.tracer or ())]
    own = [name for name in settings.phantom if name not in PHANTOMS]
    field = read_field(Path(settings.field)).field if settings.field else None
    return Given(tracers, {name: read_phantom(Path(name)) for name in own}, field)


def _tracer(name: str, number: int, settings: Simulate) -> TracerCalibration:
    if name == RANDOM:
        seed = settings.scanner_seed if settings.tracer_seed == "auto" else settings.tracer_seed
        return TracerCalibration(name, random_tracer(seed, number, settings.tracer_family))
    stock = next(iter(stock_configs().values())).parent / "tracers"
    path = stock / f"{name}.yaml" if name in TRACERS else Path(name)
    if not path.exists():
        raise InputError(
            f"{path}: no such file; simulate.tracer is a file or one of "
            f"{', '.join(TRACERS)}, {RANDOM}"
        )
    return read_tracer(path)


def read_phantom(path: Path) -> Array:
    """Read a phantom [x, y(, z)]: a `.npy` as it is, or a picture's brightness with a peak of 1."""
    if not path.is_file():
        raise InputError(
            f"{path}: no such file; simulate.phantom is a file or one of {', '.join(PHANTOMS)}"
        )
    try:
        values = (
            np.load(path, mmap_mode="r") if path.suffix.lower() == ".npy" else _brightness(path)
        )
    except (
        OSError,
        ValueError,
        EOFError,
        SyntaxError,
        Image.DecompressionBombError,
        Image.DecompressionBombWarning,
    ):
        raise InputError(
            f"{path}: not a readable picture or .npy array of numbers; save it as PNG or .npy"
        ) from None
    if (
        not isinstance(values, np.ndarray)
        or values.ndim not in (2, 3)
        or values.dtype.kind not in "biuf"
    ):
        raise InputError(f"{path}: the phantom must be a real array indexed [x, y] or [x, y, z]")
    if not 0 < values.size <= 4 * limits.GRID_VOXELS:
        raise InputError(
            f"{path}: the phantom must have 1 to {4 * limits.GRID_VOXELS} values; resize it"
        )
    if not np.isfinite(values).all() or values.min() < 0 or not values.any():
        raise InputError(
            f"{path}: the phantom must be finite, nowhere negative, and somewhere positive"
        )
    return values.astype(float)


def _brightness(path: Path) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("error", Image.DecompressionBombWarning)
        with Image.open(path) as stored:
            picture = ImageOps.exif_transpose(stored)
    opacity: Array | float = 1.0
    if picture.has_transparency_data:
        picture = picture.convert("RGBA")
        opacity = from_picture(picture.getchannel("A"))
    values = from_picture(picture.convert("F")) * opacity
    return values / (values.max() or 1)


def write_scan(
    outputs: Outputs,
    path: Path,
    simulation: Simulation,
    config: Config,
    provenance: Provenance,
    context: Context,
) -> None:
    """Write the scan as an MDF. As from a real scanner, it does not hold the true values."""
    recording, samples, scene = simulation.recording, simulation.samples, simulation.scene
    values = new_header(recording, config.simulate.base_frequency) | identity()
    values |= dict.fromkeys(TEXTS, "simulated by mpirecon")
    values |= unset_flags()
    values["measurement/isBackgroundFrame"] = recording.is_background
    values["measurement/isBackgroundCorrected"] = recording.background_corrected
    values |= _tracer_group(scene)
    if config.simulate.is_calibration:
        values |= _calibration_group(scene, config.simulate.calibration_positions is not None)
    if config.simulate.calibration and not config.simulate.calibration_positions:
        samples, layout = _as_system_matrix(samples, recording.is_background)
        values |= layout
    with outputs.hdf5(path) as (file, check):
        write_values(file, values)
        kind = np.complex64 if values["measurement/isFourierTransformed"] else np.float32
        data = file.create_dataset("measurement/data", (samples.count, *samples.shape), kind)
        write_frames(data, samples, check, context)
        if simulation.snr is not None:
            write_values(file, {"calibration/snr": simulation.snr})
        provenance.write(file, "_provenance")


def _as_system_matrix(samples: Frames, is_background: Array) -> tuple[Frames, Header]:
    """Arrange the frames as MPIFiles.jl needs those of a grid: as spectra, the empty ones last."""
    order = np.argsort(is_background, kind="stable")

    def read(start: int, stop: int) -> Array:
        return np.fft.rfft(np.concatenate([samples.read(n, n + 1) for n in order[start:stop]]))

    return Frames(samples.count, (*samples.shape[:-1], samples.shape[-1] // 2 + 1), read), {
        "measurement/isFourierTransformed": True,
        "measurement/isBackgroundFrame": is_background[order],
        "measurement/isFramePermutation": True,
        "measurement/framePermutation": order + 1,
    }


def _tracer_group(scene: Scene) -> Header:
    texts = {"batch": "n.a.", "vendor": "simulated by mpirecon", "solute": "Fe"}
    litres, concentrations = scene.tracer_amounts()
    return {f"tracer/{key}": [text] * len(scene.names) for key, text in texts.items()} | {
        "tracer/name": scene.names,
        "tracer/volume": litres,
        "tracer/concentration": concentrations,
    }


def _calibration_group(scene: Scene, is_listed: bool) -> Header:
    grid = scene.grid
    values = {"size": grid.size, "fieldOfView": grid.fov, "fieldOfViewCenter": grid.centre}
    values = {"positions": scene.positions} if is_listed else values
    values |= {"deltaSampleSize": scene.box.size} if scene.has_sample_size else {}
    texts = {"method": "simulation"} | ({} if is_listed else {"order": "xyz"})
    return {f"calibration/{name}": value for name, value in (values | texts).items()}
