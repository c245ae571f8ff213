import hashlib
import json
import re
import shutil
import uuid
from pathlib import Path

import h5py
import numpy as np
import pytest

import mpirecon
from mpirecon import pipeline
from tests import two_sizes
from tests.conftest import KNOWN, QUICK, ROOT, sets
from tests.reference import POINTS, centroid, relative_error, scan_values, write

FORMATS = Path(__file__).parents[1] / "formats"
BARE = {"grid.size": 12, "output.picture": False}
CHAIN = [
    ("adapt", "signal.h5", "adapted.h5"),
    ("core", "adapted.h5", "core.h5"),
    ("deconvolve", "core.h5", "chained.mdf"),
]


@pytest.mark.parametrize(
    "options",
    [
        ["-c", "simulation", *sets(BARE)],
        sets(QUICK | BARE | {"preprocess.frames_per_image": 1, "deconvolve.data_term": "kernels"}),
    ],
)
@pytest.mark.slow
def test_chained_stages_equal_run(cli, scan, options):
    assert cli("preprocess", scan, "-o", "signal.h5", *options).status == 0
    for stage, source, target in CHAIN:
        assert cli(stage, source, "-o", target).status == 0
    assert cli("run", scan, "-o", "run.mdf", *options).status == 0
    assert cli("run", scan, "-o", "kept.mdf", "--keep", "kept", *options).status == 0
    assert cli("deconvolve", "kept/core.h5", "-o", "again.mdf", *options).status == 0
    names = ["chained.mdf", "kept.mdf", "again.mdf"]
    # Choosing γ runs conjugate gradients to 1e-4, which magnifies the rounding in a file.
    tolerance = 1e-3 if "--set=deconvolve.data_term=kernels" in options else 1e-5
    for name in names:
        assert relative_error(mpirecon.load(name).data, mpirecon.load("run.mdf").data) < tolerance
    provenance = json.loads(cli("inspect", "chained.mdf", "--json").out)["provenance"]
    assert [command.split()[1] for command in provenance["commands"]] == [
        "preprocess",
        "adapt",
        "core",
        "deconvolve",
    ]
    assert provenance["inputs"][str(scan)] == hashlib.sha256(scan.read_bytes()).hexdigest()


def assert_like_run(name):
    ours, whole = mpirecon.load(name), mpirecon.load("run.mdf")
    assert relative_error(ours.data, whole.data) < 1e-5
    assert (ours.verdict, ours.advice, ours.unit) == (whole.verdict, whole.advice, whole.unit)
    assert ours.tracers == whole.tracers


@pytest.mark.slow
def test_with_no_parameters_every_stage_leads_to_the_image_and_verdict_of_run(cli):
    scan = ROOT / "data-samples" / "spiral.mdf"
    assert cli("run", scan, "-o", "run.mdf").status == 0
    assert mpirecon.load("run.mdf").verdict == "good"
    assert cli("preprocess", scan, "-o", "signal.h5").status == 0
    for stage, source, target in CHAIN[:2]:
        assert cli(stage, source, "-o", target).status == 0
    for _, source, _ in CHAIN:
        assert cli("deconvolve", source, "-o", "staged.mdf").status == 0
        assert_like_run("staged.mdf")
    assert cli("run", scan, "-o", "kept.mdf", "--keep", "kept").status == 0
    assert_like_run("kept.mdf")


@pytest.mark.parametrize("flag", ["--tracer", "--system-matrix"])
@pytest.mark.slow
def test_a_calibration_may_be_given_to_the_first_stage_or_the_last(cli, flag):
    scan, options = two_sizes.write("scan.mdf", two_sizes.letter()), sets(BARE | {"grid.size": 24})
    if flag == "--tracer":
        kinds = [f"{{share: {s}, diameter: {d}, tau: {t}}}" for s, d, t in two_sizes.KINDS]
        (model := Path("tracer.yaml")).write_text(f"kinds: [{', '.join(kinds)}]")
    else:
        model = two_sizes.write_matrix("matrix.mdf")
    assert cli("run", scan, "-o", "run.mdf", flag, model, *options).status == 0
    for first, last in (([flag, model], []), ([], [flag, model])):
        assert cli("preprocess", scan, "-o", "signal.h5", *first, *options).status == 0
        assert cli("adapt", "signal.h5", "-o", "adapted.h5").status == 0
        for source in ("signal.h5", "adapted.h5"):
            assert cli("deconvolve", source, "-o", "staged.mdf", *last).status == 0
            assert_like_run("staged.mdf")


def write_tracer(name, settings):
    chain = "chain: {delay: 0, phase: 0, gain_x: 1, gain_y: 1}"
    kinds = "kinds: [{diameter: 20 nm, tau: 2 us}]"
    Path(name).write_text(f"{kinds}\n{chain}\npreprocess: {{{settings}}}")


@pytest.mark.slow
def test_a_later_stage_takes_the_gradient_of_its_tracer_file(cli, refused, scan):
    write_tracer("steep.yaml", "gradient_scale: [1.2, 0.9, 1], flip_axes: [y]")
    write_tracer("plain.yaml", "")
    small = sets({"deconvolve.denoiser": "tv", "deconvolve.iterations": 10} | BARE)
    steep, plain, own = "--tracer=steep.yaml", "--tracer=plain.yaml", "preprocess.gradient_scale=2"
    given = sets(KNOWN)
    for first, last, whole in (
        (given, [steep], [*given, steep]),
        ([steep], [plain], [plain]),
        ([*given, "--set", own], [steep], [*given, "--set", own, steep]),
    ):
        assert cli("run", scan, "-o", "run.mdf", *whole, *small).status == 0
        assert cli("preprocess", scan, "-o", "signal.h5", *first, *small).status == 0
        assert cli("adapt", "signal.h5", "-o", "adapted.h5").status == 0
        assert cli("core", "adapted.h5", "-o", "core.h5").status == 0
        assert cli("adapt", "signal.h5", "-o", "adapted.h5", *last).status == 0
        for source, options in (("signal.h5", last), ("adapted.h5", []), ("core.h5", last)):
            assert cli("deconvolve", source, "-o", "staged.mdf", *options).status == 0
            assert_like_run("staged.mdf")
            assert mpirecon.load("staged.mdf").fov == pytest.approx(mpirecon.load("run.mdf").fov)
    write_tracer("other.yaml", "negate_drive: true")
    for option in ("--tracer", "--scanner"):
        message = refused("deconvolve", "signal.h5", "-o", "o.mdf", option, "other.yaml")
        assert "other.yaml, line 3: preprocess.negate_drive belongs to 'preprocess'" in message
        assert message.endswith(option)
    late = refused("deconvolve", "signal.h5", "-o", "o.mdf", "--set=scanner.field=probe.csv")
    assert "scanner.field belongs to 'preprocess'" in late


def test_each_stage_shows_its_result_and_none_is_ignored_in_silence(cli, scan):
    cli("preprocess", scan, "-o", "signal.h5", *sets(KNOWN | QUICK | {"grid.size": 10}))
    cli("adapt", "signal.h5", "-o", "adapted.h5")
    cli("core", "adapted.h5", "-o", "core.h5")
    assert "data_term=kernels" in cli("deconvolve", "core.h5", "-o", "core.mdf").err
    cli("core", "adapted.h5", "-o", "core.h5", "--set=core.gamma=1e-3")
    for given, used in (([], "kernels"), (["--set=deconvolve.data_term=signal"], "signal")):
        cli("deconvolve", "core.h5", "-o", "a.mdf", *given)
        assert mpirecon.load("a.mdf").parameters["deconvolve.data_term"] == used
    pictures = {path.name for path in Path().glob("*.png")}
    assert pictures == {"signal.png", "adapted.png", "core.png", "core.mdf.png", "a.png"}
    cli("export", "core.h5", "-o", "core.svg")
    assert all(text in Path("core.svg").read_text() for text in ("A yx", "trace", "γ = 0.001"))
    facts = cli("inspect", "core.h5").out
    assert "[1, 2, 2, 10, 10]" in facts and len(facts.splitlines()) < 15


def test_keeping_the_stages_chooses_the_model_once(cli, scan, monkeypatch):
    calls, choose = [], pipeline.from_scan
    monkeypatch.setattr(pipeline, "from_scan", lambda *given: calls.append(1) or choose(*given))
    assert cli("run", scan, "-o", "o.mdf", "--keep", "kept", *sets(KNOWN | QUICK)).status == 0
    assert len(calls) == 1


@pytest.mark.slow
def test_a_fault_of_the_scan_reaches_the_verdict_through_the_stages(cli):
    values = scan_values()
    limit = 0.7 * abs(values["measurement/data"]).max()
    write("scan.mdf", values | {"measurement/data": values["measurement/data"].clip(-limit, limit)})
    assert cli("run", "scan.mdf", "-o", "run.mdf", *sets(KNOWN | QUICK)).status == 0
    assert cli("preprocess", "scan.mdf", "-o", "signal.h5", *sets(KNOWN | QUICK)).status == 0
    assert cli("deconvolve", "signal.h5", "-o", "staged.mdf").status == 0
    assert "clip" in mpirecon.load("run.mdf").advice
    assert_like_run("staged.mdf")


def test_parameters_of_a_finished_stage_and_files_of_the_wrong_one(cli, refused, scan):
    unrelaxed = KNOWN | QUICK | {"adapt.tau": 0, "particles.model": "debye"}
    cli("preprocess", scan, "-o", "signal.h5", *sets(unrelaxed))
    assert cli("adapt", "signal.h5", "-o", "adapted.h5", "--set", "adapt.tau=auto").status == 0
    facts = json.loads(cli("inspect", "adapted.h5", "--json").out)
    assert (facts["stage"], facts["parameters"]["adapt.tau"]) == (
        "adapt",
        pytest.approx(2e-6, rel=0.02),
    )

    assert "has already run" in refused(
        "core", "adapted.h5", "-o", "core.h5", "--set", "adapt.tau=1us"
    )
    Path("c.yaml").write_text("adapt.tau: 1 us\ncore.gamma: 1e-5")
    assert (
        "warning: c.yaml, line 1: adapt.tau belongs to 'adapt'"
        in cli("core", "adapted.h5", "-o", "core.h5", "-c", "c.yaml").err
    )

    assert "reads the output of 'core'" in refused(
        "deconvolve", "signal.h5", "-o", "out.mdf", "--set", "deconvolve.data_term=kernels"
    )
    assert "not an intermediate" in refused("adapt", scan, "-o", "out.h5")
    assert "output of 'adapt'" in refused("run", "adapted.h5", "-o", "out.mdf")
    assert "is an input" in refused("deconvolve", "core.h5", "-o", "signal.h5")
    with h5py.File("signal.h5", "a") as file:
        file["format_version"][()] = 99
    assert "upgrade mpirecon" in refused("adapt", "signal.h5", "-o", "out.h5")


def test_the_image_is_what_mpifiles_needs_even_from_a_sloppy_scan(tmp_path):
    sloppy = {
        "acquisition/drivefield/divider": [[102, 96, 99]],
        "acquisition/drivefield/waveform": "sine",
        "acquisition/drivefield/baseFrequency": [2.5e6],
        "acquisition/gradient": [-1.0, -1, 2],
        "acquisition/startTime": "2024-01-31T13:00:00.123456+01:00",
        "study/uuid": "not one",
        "study/name": "Größe",
        "tracer/volume": 1e-6,
        "tracer/concentration": 0.5,
    }
    mpirecon.run(
        write(tmp_path / "scan.mdf", scan_values() | sloppy),
        tmp_path / "image.mdf",
        parameters=QUICK,
    )
    with h5py.File(tmp_path / "image.mdf") as file:
        assert "measurement" not in file
        for name in ("uuid", "study/uuid", "experiment/uuid"):
            assert uuid.UUID(file[name].asstr()[()]).version == 4
        assert re.fullmatch(r"[\d-]{10}T[\d:]{8}\.\d{3}", file["time"].asstr()[()])
        assert file["acquisition/startTime"][()] == b"2024-01-31T12:00:00.123"
        assert file["study/name"].asstr()[()] == "Größe"
        shapes = {
            "drivefield/baseFrequency": (),
            "drivefield/divider": (3, 1),
            "drivefield/waveform": (3, 1),
            "drivefield/phase": (1, 3, 1),
            "gradient": (1, 1, 3, 3),
        }
        assert {name: file["acquisition"][name].shape for name in shapes} == shapes
        assert file["tracer/name"].shape == (1,)
        group = file["reconstruction"]
        assert (group["data"].shape, group["data"].dtype, group["data"].chunks) == (
            (1, 400, 1),
            np.float32,
            None,
        )
        assert group["fieldOfView"][()].min() > 0
        assert group["_parameters/nAverages"][()] == 3
        assert group["_uncertainty/adapt/tau"][()] > 0
        assert {name for name in group if not name.startswith("_")} == {
            "data",
            "size",
            "order",
            "fieldOfView",
            "fieldOfViewCenter",
        }


@pytest.mark.parametrize(
    ("start", "fixture"), list(enumerate(["signal-1.h5", "adapted-1.h5", "core-1.h5"]))
)
def test_files_of_format_version_1_still_give_their_image(cli, start, fixture):
    shutil.copy(FORMATS / fixture, CHAIN[start][1])
    for stage, source, target in CHAIN[start:]:
        assert cli(stage, source, "-o", target).status == 0
    stored = mpirecon.load(FORMATS / "image-1.mdf")
    assert relative_error(mpirecon.load("chained.mdf").data, stored.data) < 0.05
    assert stored.parameters["adapt.tau"] == pytest.approx(5e-6, rel=0.1)
    assert cli("compare", "chained.mdf", FORMATS / "truth-1.h5", "--min-psnr", 14).status == 0


@pytest.mark.parametrize(
    ("start", "fixture"), list(enumerate(["signal-2.h5", "adapted-2.h5", "core-2.h5"]))
)
def test_files_of_format_version_2_still_give_their_image(cli, start, fixture):
    """They hold the independent scanner's two points, on a short curve, with a gain of -0.7."""
    shutil.copy(FORMATS / fixture, CHAIN[start][1])
    for stage, source, target in CHAIN[start:]:  # they set core.gamma, which asks for kernels
        assert cli(stage, source, "-o", target, "--set=deconvolve.data_term=signal").status == 0
    image = mpirecon.load("chained.mdf")
    np.testing.assert_allclose(centroid(image), POINTS[0], atol=8e-4)
    assert (image.verdict, image.total) == ("good", pytest.approx(1400, rel=0.1))
    assert image.parameters["adapt.tau"] == pytest.approx(2e-6, rel=0.05)
    assert image.parameters["preprocess.gain"] == pytest.approx([1, -0.7], rel=0.02)


@pytest.mark.parametrize(
    ("fixture", "options"),
    [
        ("signal-3.h5", ["--tracer", FORMATS / "tracer-2.yaml"]),
        ("core-3.h5", ["--set=deconvolve.data_term=kernels"]),
    ],
)
def test_files_of_format_version_3_and_tracer_format_2_still_give_their_image(
    cli, fixture, options
):
    """They show a simulated sample at (5, -3) mm, on a short curve.

    The signal has two patches of unlike gradients. Its scanner is 10 % steeper along x than its
    header says and has a wrong transfer function, which the tracer file knows.
    """
    assert cli("deconvolve", FORMATS / fixture, "-o", "image.mdf", *options).status == 0
    np.testing.assert_allclose(centroid(mpirecon.load("image.mdf")), POINTS[0], atol=3e-4)


def test_a_config_that_the_first_release_saved_still_holds():
    saved = FORMATS / "saved-1.yaml"
    small = {key: value for key, value in QUICK.items() if key != "particles.diameter"}
    sample = ROOT / "data-samples" / "spiral.mdf"
    image = mpirecon.reconstruct(sample, config=saved, parameters=small)
    assert (image.verdict, image.parameters["particles.diameter"]) == ("good", 21e-9)
    assert image.parameters["preprocess.gain"] == [1, 0.7986758469170568]
    assert image.parameters["adapt.tau"] == pytest.approx(2e-6, rel=0.02)
