"""Writes simulated samples as ParaVision scan folders, sharing no product code."""

import textwrap

import numpy as np

from tests import reference

COUNTS = 8000 / abs(np.fft.irfft(reference.coil_spectrum())).max()  # per unit of the coil signal
ACQP = {
    "ACQ_scan_name": "<two points, 50 µl>",
    "ACQ_time": "<2024-01-31T13:00:00,123+0100>",
    "ACQ_size": [1632],
    "NA": 1,
    "ACQ_ReceiverSelect": ["Yes", "Yes", "Yes"],
    "ACQ_MPI_drive_field_strength": [12, 12, 0],
    "ACQ_MPI_selection_field_gradient": 2,
}
METHOD = {"PVM_MPI_ChannelSelect": ["Yes", "Yes", "No"], "PVM_MPI_Bandwidth": 1.25}
SIZE, FOV_MM, CENTRE_MM = (3, 2, 2), (12, 8, 4), (1, 0, 0)


def write_parameters(path, values):
    lines = ["##TITLE=Parameter List", "$$ written by a test"]
    for key, value in values.items():
        if isinstance(value, list):
            lines += [f"##${key}=( {len(value)} )", *textwrap.wrap(" ".join(map(str, value)), 30)]
        elif value is not None:
            lines.append(f"##${key}={value}")
    path.write_text("\n".join([*lines, "##END="]), "latin-1")


def write_folder(folder, records, acqp=None, method=None):
    """`records` are counts (records, channels, samples), summed over the averages."""
    folder.mkdir(parents=True)
    jobs = {"ACQ_jobs": [f"({records.shape[-1]}, 1, 0, 1, 101, 2500000, 1, {len(records)})"]}
    acqp = ACQP | jobs | {"ACQ_size": [records.shape[-1]]} | (acqp or {})
    write_parameters(folder / "acqp", acqp)
    write_parameters(folder / "method", METHOD | (method or {}))
    records.round().astype("<i2" if acqp["NA"] == 1 else "<i4").tofile(folder / "rawdata.job0")
    return folder


def counts(spectrum, frames=4, seed=0, feed_through=300):
    """(frames, 3, samples) with noise, and feed-through at the drive frequencies."""
    samples = COUNTS * np.fft.irfft(spectrum)
    leak = feed_through * np.roll(reference.drive_field(), 9, axis=0).T / 12e-3
    return samples + leak + 4 * np.random.default_rng(seed).normal(size=(frames, *samples.shape))


def voxel_centre(x, y, z):
    return ((np.array([x, y, z]) + 0.5) / SIZE - 0.5) * FOV_MM / 1e3 + np.divide(CENTRE_MM, 1e3)


def write_calibration(folder, processed, averages=2, cycles=1):
    """A robot's meander with an empty frame after each line, and two more records at the end.

    Returns the voxel of each frame in the order of acquisition, None for an empty one.
    """
    visits = [None]
    for z in range(SIZE[2]):
        for y in range(SIZE[1])[:: (-1) ** z]:
            visits += [*((x, y, z) for x in range(SIZE[0])[:: (-1) ** (y + z)]), None]
    spectra = [
        reference.coil_spectrum([voxel_centre(*(visit or (0, 0, 0)))], [0.3 * bool(visit)])
        for visit in [*visits, None, None]
    ]
    records = np.concatenate([counts(one, 1, seed) for seed, one in enumerate(spectra)])
    records = np.tile((averages * records).round(), cycles)
    method = {
        "PVM_Matrix": list(SIZE),
        "PVM_Fov": list(FOV_MM),
        "PVM_MPI_FovCenter": list(CENTRE_MM),
        "PVM_MPI_NrCalibrationScans": len(records),
        "PVM_MPI_NrBackgroundMeasurementCalibrationAllScans": visits.count(None) + 2,
        "PVM_MPI_NrBackgroundMeasurementCalibrationAdditionalScans": 2,
        "PVM_MPI_BackgroundMeasurementCalibrationIncrement": SIZE[0],
    }
    write_folder(folder, records, {"NA": averages, "ACQ_method": "<User:MPICalibration>"}, method)
    if processed:
        (results := folder / "pdata" / "1").mkdir(parents=True)
        stored = np.moveaxis(np.fft.rfft(records), 0, -1)
        in_grid = [visits.index((x, y, z)) for z, y, x in np.ndindex(SIZE[::-1])]
        empty = [index for index, visit in enumerate(visits) if visit is None]
        stored[..., in_grid].tofile(results / "systemMatrix")
        stored[..., empty].tofile(results / "background")
        np.arange(stored[..., 0].size, dtype=float).tofile(results / "snr")
    return visits
