"""Images of Néel and Brown particles, in the independent scanner with a wrong transfer function.

The particles' spectra are the product's, which tests/physics checks against other solvers. Their
sizes and times are not those of the dictionary that a calibration draws on.
"""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import mpirecon
from mpirecon.commands.study.batch import plan, process
from mpirecon.commands.study.scan_list import list_scans
from mpirecon.config.loading import assignment_layer, build_config, file_layer
from mpirecon.context import Context
from mpirecon.physics.particles import Species, Tracer
from mpirecon.physics.point_spectra import point_spectra
from tests import reference, two_sizes
from tests.models.test_calibrated import lissajous
from tests.reference import relative_error
from tests.two_sizes import likeness

pytestmark = pytest.mark.slow
PARTICLES = {
    "neel": Species(21.3e-9, relaxation="neel", anisotropy=3.4e3, exponent=1),
    "brown": Species(22.6e-9, relaxation="brown", tau=7e-6),
}
LETTER = two_sizes.letter()
BAR = two_sizes.box(np.array([3e-3, 4e-3, 0]), (8e-3, 2e-3, 0), (16, 4, 1))
SAMPLE = two_sizes.box(two_sizes.PLACE, (2e-3, 2e-3, 0))
IRON = 1e-7
RIPPLE = np.exp(0.15 * np.exp(2j * np.log1p(reference.OMEGA / 3e5) + [[0], [2j], [4j]]))
"""By which the true transfer function differs from the stated one: 15 %, in size and phase."""
COUPLING = np.array([[1, 0.04, 0], [-0.03, 1, 0], [0, 0, 1]])


def write(path, source, particles, seed=0):
    points, amounts = source
    spectra = point_spectra(lissajous(), points, Tracer((PARTICLES[particles],)), (0, 1, 2))
    coils = reference.SAMPLES * (amounts @ spectra).reshape(3, -1)
    chain = two_sizes.CHAIN * RIPPLE
    return reference.write(path, reference.scan_values(COUPLING @ coils, 3, 5, 100, seed, chain))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wrong")
    for name in PARTICLES:
        write(folder / f"{name}-point.mdf", SAMPLE, name, 1)
        write(folder / f"{name}.mdf", LETTER, name)
    return folder


def calibrated(folder, name):
    return mpirecon.calibrate(
        folder / f"{name}-point.mdf",
        sample_size="2 mm",
        places=[two_sizes.PLACE],
        iron=IRON,
        name=name,
    )


@pytest.fixture(scope="module")
def neel(folder):
    return calibrated(folder, "neel")


@pytest.fixture(scope="module")
def brown(folder):
    return calibrated(folder, "brown")


@pytest.mark.parametrize("name", PARTICLES)
def test_a_calibration_gives_the_shape_and_the_iron(folder, request, name):
    image = mpirecon.reconstruct(folder / f"{name}.mdf", tracer=request.getfixturevalue(name))
    assert (image.verdict, image.unit, image.tracers) == ("good", "mol(Fe)/L", (name,))
    assert likeness(image, LETTER) > 0.9
    assert image.total == pytest.approx(2 * IRON, rel=0.07)


def test_a_calibration_gives_the_same_after_pickling_and_saving(folder, neel, tmp_path):
    assert "y couples" in neel.report
    assert neel._repr_png_().startswith(b"\x89PNG")
    pickle.loads(pickle.dumps(neel)).save(saved := tmp_path / "own.yaml")
    assert {path.name for path in tmp_path.iterdir()} == {"own.yaml", "own.png"}
    images = [mpirecon.reconstruct(folder / "neel.mdf", tracer=each) for each in (neel, saved)]
    np.testing.assert_array_equal(images[0].data, images[1].data)
    images[0].save(tmp_path / "image.mdf")
    with pytest.raises(mpirecon.InputError, match=r"name it \.yaml"):
        neel.save(tmp_path / "own.mdf")


def test_without_any_calibration_the_image_beats_that_of_the_papers_model(folder):
    blind = mpirecon.reconstruct(folder / "neel.mdf")
    paper = mpirecon.reconstruct(folder / "neel.mdf", parameters={"particles.model": "debye"})
    assert likeness(blind, LETTER) > max(0.85, likeness(paper, LETTER))
    assert paper.verdict != "good"


def test_another_tracers_calibration_gives_the_scanner_to_run_and_to_the_stages(folder, brown, cli):
    scan = folder / "neel.mdf"
    image = mpirecon.reconstruct(scan, scanner=brown)
    # The letter must be legible. More cannot be asked, since the file's curve holds a part of the
    # Brown particles' lag; the 0.9 of a true image needs a calibration of this tracer.
    assert likeness(image, LETTER) > 0.8
    brown.save("brown.yaml")
    assert cli("preprocess", scan, "-o", "signal.h5", "--set=particles.model=debye").status == 0
    options = ["--scanner=brown.yaml", "--save-config=saved.yaml"]
    assert cli("deconvolve", "signal.h5", "-o", "staged.mdf", *options).status == 0
    staged = mpirecon.load("staged.mdf")
    assert relative_error(staged.data, image.data) < 1e-3
    assert staged.verdict == image.verdict
    scanner = build_config(file_layer("saved.yaml")).scanner.calibration
    assert scanner == str(Path("brown.yaml").absolute())


@pytest.mark.parametrize("knows_scanner", [True, False])
def test_the_estimate_from_a_scan_finds_slow_particles_too(folder, neel, knows_scanner):
    image = mpirecon.reconstruct(folder / "brown.mdf", scanner=neel if knows_scanner else None)
    assert likeness(image, LETTER) > 0.85


def test_objects_share_one_estimate(folder, cli):
    scans = [folder / "neel.mdf", write("bar.mdf", BAR, "neel", 2)]
    assert cli("calibrate", *scans, "--objects", "-o", "study.yaml").status == 0
    for scan, source in zip(scans, (LETTER, BAR), strict=True):
        assert likeness(mpirecon.reconstruct(scan, tracer="study.yaml"), source) > 0.85


def test_a_batch_follows_its_tracer_file_to_another_folder(folder, neel, cli):
    def batch(study):
        assigned = assignment_layer([f"particles.tracer={study}/t.yaml"])
        entries = list_scans([f"{study}/neel.mdf"], None)
        (item,) = plan(entries, Path(study, "images"), {}, assigned, False, False, "")
        return process(pickle.loads(pickle.dumps(item)), Context())["status"]

    Path("study").mkdir()
    shutil.copy(folder / "neel.mdf", "study")
    neel.save("study/t.yaml")
    assert batch("study") == "done"
    Path("study").rename("moved")
    assert batch("moved") == "skipped"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scans": []}, "at least one scan"),
        ({"sample_size": 2}, "2 m is out of range"),
        ({"sample_size": 2e-3, "places": (5e-3, -4e-3, 0)}, "1 value given; give 2 or 3"),
        ({"sample_size": 2e-3, "objects": True}, "unknown shape tells no size"),
    ],
)
def test_bad_arguments_are_named(scan, arguments, message):
    with pytest.raises(mpirecon.InputError, match=message):
        mpirecon.calibrate(**{"scans": scan} | arguments)
