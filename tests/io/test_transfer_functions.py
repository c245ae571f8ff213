import numpy as np
import pytest
from scipy import fft

import mpirecon
from mpirecon import InputError
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.mdf.calibration import read_system_matrix
from mpirecon.io.formats.transfer_files import read_curves
from tests import reference
from tests.conftest import KNOWN, QUICK, preprocessed
from tests.reference import OMEGA, relative_error, scan_values, write

KEY, TF = "preprocess.analog_transfer_function", "acquisition/receiver/transferFunction"
HERTZ = np.linspace(0, 1.3e6, 2601)
CURVES = reference.transfer_function(2 * np.pi * HERTZ)


@pytest.fixture
def bare(tmp_path):
    return write(tmp_path / "bare.mdf", scan_values() | {TF: None})


def touchstone(path, curve, form):
    pair = {
        "DB": (20 * np.log10(abs(curve)), np.angle(curve, deg=True)),
        "MA": (abs(curve), np.angle(curve, deg=True)),
        "RI": (curve.real, curve.imag),
    }[form]
    ones = np.ones_like(HERTZ)
    table = np.column_stack([HERTZ / 1e3, ones, ones, *pair, ones, ones, ones, ones])
    np.savetxt(
        path,
        table,
        newline="\r\n",
        header=f"! 20 °C\r\n# kHz S {form} R 50",
        comments="",
        encoding="latin-1",
    )
    return path


@pytest.mark.parametrize("source", ["mdf", "h5", "older h5", "touchstone", "derivative"])
def test_every_source_gives_the_same_signal(tmp_path, scan, bare, source):
    stored = {
        "older h5": np.stack([CURVES.real, CURVES.imag], -1),
        "derivative": CURVES * 2j * np.pi * HERTZ,
    }
    path = write(
        tmp_path / "tf.h5",
        {
            "frequencies": HERTZ,
            "transferFunction": stored.get(source, CURVES),
            "inductionFactor": np.ones(3),
        },
    )
    files = [
        touchstone(tmp_path / f"{form}.S2P", curve, form)
        for curve, form in zip(CURVES, ("DB", "RI", "MA"), strict=True)
    ]
    settings = {KEY: {"mdf": scan, "touchstone": files}.get(source, path)}
    settings["preprocess.transfer_function_includes_derivative"] = source == "derivative"
    assert (
        relative_error(preprocessed(bare, KNOWN | settings)[1], preprocessed(scan, KNOWN)[1]) < 1e-4
    )
    np.testing.assert_allclose(read_curves(files[2]).values[0], CURVES[2])


@pytest.mark.parametrize(
    ("unit", "setting", "with_derivative"),
    [
        ("V m^2 A^-1", "auto", True),
        ("m² V A⁻¹", "auto", True),
        ("mV/(A*m^2)", True, True),
        ("V m^2 A^-1", False, False),
        ("V s A^-1 m^-2", "auto", False),
        ("NoUnits", "auto", False),
    ],
)
def test_the_unit_says_whether_the_derivative_is_included(
    tmp_path, scan, bare, unit, setting, with_derivative
):
    curves = CURVES * (2j * np.pi * HERTZ if with_derivative else 1)
    content = {"frequencies": HERTZ, "transferFunction": curves, "unit": [unit.encode()] * 3}
    settings = {
        KEY: write(tmp_path / "tf.h5", content),
        "preprocess.transfer_function_includes_derivative": setting,
    }
    ours, expected = preprocessed(bare, KNOWN | settings)[1], preprocessed(scan, KNOWN)[1]
    assert relative_error(ours, expected) < 1e-4


def test_bad_transfer_files(tmp_path, bare):
    (tmp_path / "bad.s2p").write_text("# Hz S DB R 50\n1,0 2 3\n")
    with pytest.raises(InputError, match=r"bad\.s2p: cannot be read as Touchstone"):
        preprocessed(bare, {KEY: tmp_path / "bad.s2p"})
    with pytest.raises(InputError, match="give one for each of x, y"):
        preprocessed(bare, {KEY: touchstone(tmp_path / "x.s2p", CURVES[0], "RI")})
    with pytest.raises(InputError, match="true, but the scan has no transfer function"):
        preprocessed(bare, KNOWN | {KEY: True})


def test_a_zero_in_the_transfer_function_only_loses_its_bin(tmp_path):
    values = scan_values()
    values[TF][0, 50], values[TF][1, 60] = 0, np.nan
    signal, spectra, _ = preprocessed(write(tmp_path / "scan.mdf", values), KNOWN)
    assert np.isfinite(spectra).all()
    assert signal.kept[0, :, 50].tolist() == signal.kept[0, ::-1, 60].tolist() == [False, True]


def calibration_values(order):
    """A 6 × 5 grid, visited in `order`, with two empty frames."""
    x, y = np.meshgrid((np.arange(6) - 2.5) * 4e-3, (np.arange(5) - 2) * 4e-3)
    points = np.stack([x.ravel(), y.ravel(), 0 * x.ravel()], axis=1)[order]
    spectra = np.array([reference.coil_spectrum([point], [1], tau=2e-6) for point in points])
    spectra = np.concatenate([spectra, 0 * spectra[:2]]) * reference.transfer_function() + 1e5
    return scan_values() | {
        TF: None,
        "measurement/data": np.moveaxis(spectra[:, None], 0, -1),
        "measurement/isFourierTransformed": 1,
        "measurement/isFastFrameAxis": 1,
        "measurement/isBackgroundFrame": np.int8([0] * 30 + [1] * 2),
        "calibration/size": [6, 5, 1],
        "calibration/fieldOfView": [24e-3, 20e-3, 1e-3],
        "calibration/snr": np.where(OMEGA[200] > OMEGA, 10.0, 1)[None, None].repeat(3, axis=1),
    }


@pytest.mark.parametrize("storage", ["plain", "meandering", "sparse"])
def test_the_model_transfer_function_takes_out_chain_and_relaxation(tmp_path, bare, storage):
    rows = np.arange(30).reshape(5, 6)
    rows[1::2] = rows[1::2, :: -1 if storage == "meandering" else 1]
    values = calibration_values(rows.ravel()) | {
        "calibration/isMeanderingGrid": storage == "meandering"
    }
    if storage == "sparse":
        data = values["measurement/data"]
        cosines = fft.dctn(
            data[..., :30].reshape(1, 3, -1, 5, 6), 4, axes=(3, 4), norm="ortho"
        ).reshape(1, 3, -1, 30)
        values |= {
            "measurement/data": np.concatenate([cosines[..., ::-1], data[..., 30:]], axis=-1),
            "measurement/isSparsityTransformed": 1,
            "measurement/sparsityTransformation": "DCT-IV",
            "measurement/subsamplingIndices": np.broadcast_to(np.arange(30, 0, -1), cosines.shape),
        }
    path = write(tmp_path / "calibration.mdf", values)
    signal, spectra, _ = preprocessed(
        bare, KNOWN | {"adapt.tau": 0, "preprocess.model_transfer_function": path}
    )
    expected = reference.coil_spectrum()[:2] / reference.SAMPLES * signal.kept[0]
    assert relative_error(spectra[0, 0, :, :150], expected[:, :150]) < 0.02
    assert signal.kept[0, :, 18:150].mean() > 0.9
    assert signal.findings.diagnostics["hybrid"]


def test_snr_from_a_calibration(tmp_path, scan):
    path = write(tmp_path / "calibration.mdf", calibration_values(np.arange(30)))
    signal, _, _ = preprocessed(
        scan, KNOWN | {"preprocess.snr_file": path, "preprocess.snr_threshold": [5, 0.5]}
    )
    assert signal.kept[0, :, 18:-1].sum(axis=1).tolist() == [182, 798]


def test_a_simulated_calibration_replaces_the_analog_transfer_function(tmp_path):
    chain = {
        "simulate.receive_chain": True,
        "simulate.delay": 2e-6,
        "simulate.phase": 1,
        "simulate.background_frames": 4,
        "simulate.snr": 50,
    }
    mpirecon.simulate(
        tmp_path / "sm.mdf", parameters=chain | {"simulate.calibration": True, "grid.size": [9, 8]}
    )
    mpirecon.simulate(tmp_path / "scan.mdf", parameters=chain | {"simulate.phantom": "dot"})
    with open_file(tmp_path / "sm.mdf") as file:
        assert read_system_matrix(file).positions.shape == (72, 3)
    result = mpirecon.reconstruct(
        tmp_path / "scan.mdf",
        parameters=QUICK | {KEY: False, "preprocess.model_transfer_function": tmp_path / "sm.mdf"},
    )
    np.testing.assert_allclose(reference.centroid(result), [3.6e-3, -2.4e-3, 0], atol=4e-4)
    assert result.parameters["adapt.tau"] < 2e-7
    assert result.unit == "calibration samples/m^3"
