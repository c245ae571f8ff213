"""Whole reconstructions. Position and amount are checked against the independent scanner."""

import numpy as np
import pytest

import mpirecon
from mpirecon.commands.images import run_compare
from tests import reference
from tests.conftest import DIAMETER, KNOWN, QUICK, sets
from tests.reference import POINTS, centroid, relative_error, scan_values, write

KERNELS = {
    "deconvolve.data_term": "kernels",
    "core.gamma": 1e-7,
    "deconvolve.nu0": 1e-8,
    "deconvolve.iterations": 10,
}


def amount(result):
    return result.data.sum() * np.prod(result.fov / result.data.shape[1:])


def psnr(scan, **options):
    mpirecon.run(scan, image := scan.with_name("image.mdf"), **options)
    return run_compare(image, scan.with_suffix(".truth.h5"), None, True)[0][1].psnr


@pytest.mark.parametrize(
    "parameters",
    [
        pytest.param({}, marks=pytest.mark.slow),
        QUICK,
        QUICK | {"grid.size": [26, 17], "grid.fov": [0.034, 0.02], "grid.center": [0.002, 0.001]},
        QUICK | {"preprocess.channels": "y"},
        QUICK | KERNELS,
        QUICK | KERNELS | {"preprocess.channels": "x"},
        QUICK | KERNELS | {"preprocess.high_pass_harmonic": 2, "core.regularizer_order": 1},
        QUICK | KERNELS | {"deconvolve.beta": [[1, 0], [0, 1]]},
        QUICK
        | KERNELS
        | {"deconvolve.data_term": "trace", "core.gamma": "auto", "deconvolve.nu0": "auto"},
    ],
    ids=str,
)
def test_the_tracer_is_where_it_was_put_and_all_of_it(scan, parameters):
    result = mpirecon.reconstruct(scan, parameters=parameters)
    np.testing.assert_allclose(centroid(result), POINTS[0], atol=8e-4)
    rough = {"core.gamma", "grid.fov"} & set(parameters)  # three stages, or extrapolation
    assert amount(result) == pytest.approx(1.4, rel=0.3 if rough else 0.05)
    assert result.data.min() >= 0
    assert result.parameters["deconvolve.padding_percent"] == 5
    used = {"adapt.tau", "deconvolve.nu0", "deconvolve.solver", "grid.size", "preprocess.gain"}
    assert all(result.parameters[key] != "auto" for key in used)
    assert result.parameters["adapt.tau"] == pytest.approx(2e-6, rel=0.05)


@pytest.mark.parametrize("denoiser", ["tv", "bundled"])
@pytest.mark.slow
def test_tracer_outside_the_field_of_view_adds_nothing_inside(tmp_path, denoiser):
    spectrum = reference.coil_spectrum([POINTS[0], [-16e-3, 6e-3, 0]], [1, 2], tau=2e-6)
    scan = write(tmp_path / "scan.mdf", scan_values(spectrum, snr=100))
    parameters = KNOWN | {"grid.size": 40, "deconvolve.denoiser": denoiser}
    result = mpirecon.reconstruct(scan, parameters=parameters)
    assert result.parameters["deconvolve.padding_percent"] == 40
    np.testing.assert_allclose(centroid(result), POINTS[0], atol=4e-4)
    assert amount(result) == pytest.approx(1, rel=0.2)


def test_flips_and_gradient_scale(scan):
    result = mpirecon.reconstruct(
        scan, parameters=QUICK | {"preprocess.flip_axes": "y", "preprocess.gradient_scale": [2, 1]}
    )
    np.testing.assert_allclose(centroid(result), POINTS[0] * [0.5, -1, 1], atol=5e-4)


@pytest.mark.parametrize("parameters", [{"grid.size": 24}, QUICK | KERNELS | {"grid.size": 12}])
@pytest.mark.slow
def test_the_image_scales_with_the_data_whatever_its_sign_and_unit(tmp_path, parameters):
    def image_over(factor):
        path = write(tmp_path / "scan.mdf", scan_values(chain=factor))
        return mpirecon.reconstruct(path, parameters=parameters).data / abs(factor)

    assert relative_error(image_over(-1e-12), image_over(1e9)) < 0.01


def test_a_tenth_of_the_tracer_in_the_same_noise_and_iron_units(tmp_path):
    path = write(tmp_path / "scan.mdf", scan_values(reference.coil_spectrum(tau=2e-6) / 10))
    result = mpirecon.reconstruct(path, parameters=DIAMETER | {"output.iron_factor": 50})
    assert (amount(result), result.unit) == (pytest.approx(50 * 0.14, rel=0.05), "mol(Fe)/L")


def by_each_solver(scan, parameters, *sections):
    return [
        mpirecon.reconstruct(scan, parameters=parameters | {f"{s}.solver": kind for s in sections})
        for kind in ("cg", "direct")
    ]


def test_cg_and_direct_solvers_agree_in_the_papers_stages(scan):
    tolerances = {"core.cg_tolerance": 1e-10, "deconvolve.cg_tolerance": 1e-9}
    parameters = KNOWN | QUICK | KERNELS | tolerances | {"grid.size": 12}
    cg, direct = by_each_solver(scan, parameters, "core", "deconvolve")
    assert relative_error(cg.data, direct.data) < 1e-3
    assert cg.warnings == []


@pytest.mark.slow
def test_cg_and_direct_solvers_agree_in_the_signal_fit(tmp_path):
    """Noise raises ν, and with it the speed of conjugate gradients."""
    scan = write(tmp_path / "scan.mdf", scan_values(snr=10))
    cg, direct = by_each_solver(scan, KNOWN | QUICK, "deconvolve")
    assert relative_error(cg.data, direct.data) < 0.02
    assert cg.data.sum() == pytest.approx(direct.data.sum(), rel=0.01)


@pytest.mark.slow
def test_gamma_and_nu0_mean_the_same_on_any_grid(scan):
    base = (
        KNOWN
        | KERNELS
        | {
            "deconvolve.denoiser": "none",
            "deconvolve.positivity": False,
            "deconvolve.nu0": 1e-6,
            "deconvolve.cut_percent": 0,
            "deconvolve.padding_percent": 0,
        }
    )
    coarse, fine = (
        mpirecon.reconstruct(scan, parameters=base | {"grid.size": n}).data[0, :, :, 0]
        for n in (20, 40)
    )
    assert relative_error(fine.reshape(20, 2, 20, 2).mean(axis=(1, 3)), coarse) < 0.05


def test_limits_that_are_reached_are_reported(cli, scan):
    limits = {
        f"{section}.{key}": value
        for section in ("core", "deconvolve")
        for key, value in (("solver", "cg"), ("cg_max_iterations", 2))
    }
    outcome = cli(
        "run", scan, "-o", "out.mdf", *sets(KNOWN | QUICK | KERNELS | limits | {"adapt.tau": 1e-3})
    )
    assert outcome.status == 0
    for text in (
        "converge to core.cg_tolerance",
        "converge to deconvolve.cg_tolerance",
        "adaption is regularised",
        "condition number 2397",
    ):
        assert text in outcome.err


@pytest.mark.slow
def test_the_default_beats_the_paper_which_beats_langevin(tmp_path):
    mpirecon.simulate(scan := tmp_path / "scan.mdf", config="simulation")
    langevin = psnr(scan, config="simulation", parameters={"adapt.tau": 0})
    paper, default = (
        psnr(scan, config="simulation"),
        psnr(scan, parameters={"particles.diameter": 21e-9}),
    )
    assert langevin + 2 < paper < default - 3


@pytest.mark.slow
def test_a_triangle_drive_and_a_single_axis(tmp_path):
    for scene, expected in (
        ({"simulate.drive_waveform": "triangle"}, [3.6e-3, -2.4e-3, 0]),
        ({"simulate.drive_amplitude": 12e-3}, [3.6e-3, 0, 0]),
    ):
        mpirecon.simulate(
            tmp_path / "scan.mdf",
            parameters=scene | {"simulate.phantom": "dot", "simulate.snr": 50},
        )
        parameters = DIAMETER | {"grid.size": 24}
        mpirecon.run(tmp_path / "scan.mdf", tmp_path / "image.mdf", parameters=parameters)
        np.testing.assert_allclose(
            centroid(mpirecon.load(tmp_path / "image.mdf")), expected, atol=5e-4
        )
