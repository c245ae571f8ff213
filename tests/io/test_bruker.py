"""ParaVision folders, written from the format's description with simulated samples."""

import hashlib
import json
import shutil
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpirecon import InputError
from mpirecon.commands import convert
from mpirecon.io.formats.bruker import samples
from mpirecon.io.formats.bruker.parameters import Parameters
from mpirecon.io.scans import open_calibration, open_scan
from tests import reference
from tests.conftest import KNOWN, QUICK, preprocessed, sets
from tests.io import paravision
from tests.io.paravision import COUNTS, counts, write_calibration, write_folder
from tests.reference import SAMPLES, relative_error

SPECTRUM = reference.coil_spectrum(tau=2e-6)
RECORDS, EMPTY = counts(SPECTRUM).round(), counts(0 * SPECTRUM, 6, seed=1).round()
EVERYTHING = slice(None)


def all_spectra(recording):
    return recording.read(np.arange(len(recording.is_background)), EVERYTHING)


def test_the_dialect_of_parameter_files(tmp_path):
    (tmp_path / "acqp").write_bytes(
        b"##TITLE=List\r\n##$NAME=( 64 )\r\n<f\xfcr die Un\r\niversit\xe4t, (a) b>\r\n"
        b"##$RUNS=( 2, 3 )\r\n1.5 @4*(0)\r\n$$ @vis= in between\r\n-2e-3\r\n"
        b"##$JOBS=( 2 )\r\n(1, <a, b>,\r\n 7) (2, <>, 9)\r\n##$INLINE=(3, 4)\r\n##END=\r\n"
    )
    parameters = Parameters(tmp_path / "acqp")
    assert parameters.text("NAME") == "für die Universität, (a) b"
    assert parameters.numbers("RUNS").tolist() == [1.5, 0, 0, 0, 0, -2e-3]
    assert parameters.words("JOBS") == ["1", "<a, b>", "7", "2", "<>", "9"]
    assert parameters.numbers("INLINE").tolist() == [3, 4]


@given(st.lists(st.floats(-1e20, 1e20), min_size=1, max_size=40))
def test_wrapped_numbers_come_back(tmp_path, numbers):
    paravision.write_parameters(tmp_path / "method", {"BEFORE": 1, "KEY": numbers, "AFTER": [2]})
    assert Parameters(tmp_path / "method").numbers("KEY").tolist() == numbers


@pytest.mark.parametrize(("averages", "cycles"), [(1, 1), (50, 1), (1, 33), (3, 33)])
def test_a_scan_with_its_background(tmp_path, averages, cycles):
    method = {"PVM_MPI_ChannelSelect": ["Yes", "Yes", "Yes" if cycles > 1 else "No"]}
    scan, empty = (
        write_folder(tmp_path / name, np.tile(averages * data, cycles), {"NA": averages}, method)
        for name, data in (("7", RECORDS), ("8", EMPTY))
    )
    signal, spectra, _ = preprocessed(scan, KNOWN, empty)
    expected = np.fft.rfft(RECORDS.mean(axis=0) - EMPTY.mean(axis=0))[:2] / SAMPLES
    assert relative_error(spectra[0, 0, :, 18:-1], expected[:, 18:-1]) < 1e-6
    np.testing.assert_allclose(signal.sequence.field[0], reference.drive_field(), atol=1e-12)
    np.testing.assert_array_equal(signal.sequence.gradient, reference.GRADIENT)
    assert signal.timing.interval == pytest.approx(4 * averages * cycles * 652.8e-6)


@pytest.mark.parametrize("feed_through", [0, 30, 3000])
def test_harmonics_are_used_without_a_background_only_if_nothing_leaks(tmp_path, feed_through):
    folder = write_folder(tmp_path / "7", counts(SPECTRUM, feed_through=feed_through))
    signal, _, warnings = preprocessed(folder, KNOWN)
    assert signal.kept[0, 0, 48] == (feed_through == 0)
    assert any("--background" in warning for warning in warnings) == (feed_through > 0)


@pytest.mark.parametrize(
    ("acqp", "method", "site", "second_mt"),
    [
        (
            {},
            {"MPI_FocusFieldX": [0, 3], "MPI_FocusFieldY": [0, 4], "MPI_FocusFieldZ": [0, 5]},
            None,
            [-3, -4, 5],
        ),
        ({"ACQ_MPI_frame_list": [9, 0, 0, 0, 9, 3, 4, 5]}, {}, [0.01, 0.02, 0.05], [-3, -2, 1]),
        ({"ACQ_MPI_frame_list": [9, 0, 0, 0, 9, 1, 1, 1]}, {}, None, [0.43995, -0.43995, -1.0604]),
    ],
)
@pytest.mark.parametrize("stated", [12, 2], ids=["jobs count records", "jobs count frames"])
def test_patches(tmp_path, acqp, method, site, second_mt, stated):
    records = counts(SPECTRUM, 12).round()
    acqp = acqp | {"ACQ_jobs": [f"(1632, 1, 0, 1, 101, 2500000, 1, {stated})"]}
    method = method | {"MPI_NSteps": 2, "MPI_RepetitionsPerStep": 3}
    folder = write_folder(tmp_path / "7", records, acqp, method)
    paravision.write_parameters(folder / "mpi.par", {"CONFIG_MPI_FF_calibration": site})
    with open_scan(folder) as scan:
        acquisition, some = scan.recording.acquisition, scan.recording.read([1, 0], slice(2, 5))
    assert acquisition.patch_of_period.tolist() == [0, 0, 0, 1, 1, 1]
    np.testing.assert_allclose(acquisition.offset * 1e3, [[0, 0, 0], second_mt])
    np.testing.assert_allclose(some, np.fft.rfft(records[[[8, 9, 10], [2, 3, 4]]]) / SAMPLES)


def test_the_recorded_receivers_keep_their_axes_through_a_conversion(tmp_path):
    acqp = {"ACQ_ReceiverSelect": ["No", "Yes", "Yes"]}
    folder = write_folder(tmp_path / "7", RECORDS[:, 1:], acqp)
    convert.run_convert(folder, tmp_path / "scan.mdf")
    for path in (folder, tmp_path / "scan.mdf"):
        with open_scan(path) as scan:
            assert scan.recording.receiver_axes == (1, 2)
            spectra = all_spectra(scan.recording)
        np.testing.assert_allclose(spectra[:, 0, 1:], np.fft.rfft(RECORDS[:, 1:]) / SAMPLES)


def test_a_conversion_is_a_complete_mdf(cli):
    method = {"PVM_MPI_TracerVolume": 50, "PVM_MPI_TracerConcentration": 0.5}
    folder = write_folder(Path("7"), 5 * RECORDS, {"NA": 5}, method)
    paravision.write_parameters(folder / "visu_pars", {"VisuStudyId": "<mice>"})
    assert cli("export", folder, "-o", "scan.mdf").status == 0
    with h5py.File("scan.mdf") as file:
        factor = file["acquisition/receiver/dataConversionFactor"][0, 0]
        np.testing.assert_allclose(factor * file["measurement/data"][:, 0], RECORDS)
        assert file["experiment/name"][()].decode() == "two points, 50 µl"
        assert file["acquisition/startTime"][()] == b"2024-01-31T12:00:00.123"
        assert (file["study/name"][()], file["tracer/volume"][0]) == (b"mice", pytest.approx(5e-5))
    facts = json.loads(cli("inspect", "scan.mdf", "--json").out)
    assert (facts["problems"], facts["inconsistencies"]) == ([], [])
    with pytest.raises(InputError, match=r"name it \.mdf"):
        convert.run_convert(folder, Path("scan.nii"))


@pytest.mark.parametrize("converted", [False, True])
@pytest.mark.parametrize(("processed", "cycles"), [(False, 1), (True, 1), (True, 3)])
def test_calibrations(tmp_path, monkeypatch, processed, cycles, converted):
    monkeypatch.setattr(samples, "MAPPED_BYTES", 30_000)
    monkeypatch.setattr(convert, "BLOCK_SAMPLES", 5000)
    path = tmp_path / "9"
    visits = write_calibration(path, processed, cycles=cycles)
    if processed:
        (path / "rawdata.job0").unlink()
    if converted:
        convert.run_convert(path, path := tmp_path / "matrix.mdf")
    with open_calibration(path) as matrix:
        recording = matrix.recording
        spectra = all_spectra(recording)
        pieced = np.zeros_like(spectra)
        for piece in matrix.pieces():
            pieced[piece.frames, piece.period, piece.channel][:, piece.bins] = piece.values
        np.testing.assert_allclose(
            recording.read(np.array([13, 11]), EVERYTHING), spectra[[13, 11]]
        )
    np.testing.assert_allclose(pieced, spectra, atol=1e-9)

    rows = spectra[recording.foreground_frames, 0] - spectra[recording.background_frames, 0].mean(0)
    expected = [reference.coil_spectrum([place], [0.3]) for place in matrix.positions]
    assert relative_error(rows, COUNTS * np.array(expected) / SAMPLES) < 0.02
    acquired = matrix.acquired if processed else np.arange(len(visits))
    places = [paravision.voxel_centre(*visits[n]) for n in acquired[recording.foreground_frames]]
    np.testing.assert_allclose(matrix.positions, places, atol=1e-12)
    assert [visits[n] for n in acquired[recording.background_frames]] == [None] * 5
    if processed:
        assert matrix.snr[1, 2] == (cycles * SAMPLES // 2 + 1) + 2 * cycles


def test_the_transfer_function_that_the_comment_names(tmp_path):
    folder = write_folder(tmp_path / "7", RECORDS, {"ACQ_comment": "<../chain.h5>"})
    with open_scan(folder) as scan:
        assert "chain.h5, which is missing" in scan.notes[0]
    curves = reference.transfer_function()
    content = {"frequencies": reference.OMEGA / (2 * np.pi), "transferFunction": curves}
    reference.write(tmp_path / "chain.h5", content)
    with open_scan(folder) as scan:
        np.testing.assert_allclose(scan.recording.transfer_function, curves)


def test_a_long_folder_is_read_in_slices(tmp_path):
    frames = 50_000  # 490 MB, as a sparse file
    jobs = {"ACQ_jobs": [f"(1632, 1, 0, 1, 101, 2500000, 1, {frames})"]}
    folder = write_folder(tmp_path / "7", RECORDS, jobs)
    with (folder / "rawdata.job0").open("r+b") as file:
        file.seek((frames - 1) * 3 * SAMPLES * 2)
        file.write(RECORDS[2].astype("<i2").tobytes())
    tracemalloc.start()
    with open_scan(folder) as scan:
        last = scan.recording.read(np.array([frames - 1]), EVERYTHING)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6
    np.testing.assert_allclose(last[0, 0], np.fft.rfft(RECORDS[2]) / SAMPLES)


def test_a_folders_files_are_inputs(cli, refused):
    folder = write_folder(Path("study/7"), RECORDS)
    write_folder(Path("study/8"), EMPTY)
    run = ["run", folder, *sets(KNOWN | QUICK), "-o"]
    assert "is an input" in refused(*run, "study/7/rawdata.job0")
    assert "part of a Bruker scan" in refused(*run, "study/8/method")
    assert cli(*run, "out.mdf", "--background", "study/8").status == 0
    hashes = json.loads(cli("inspect", "out.mdf", "--json").out)["provenance"]["inputs"]
    assert hashes == {
        str(path.absolute()): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in Path("study").glob("*/*")
    }
    assert "such as study/7" in refused("run", "study", "-o", "other.mdf")
    assert "give its folder" in refused("run", "study/7/acqp", "-o", "other.mdf")
    assert "8: two points, 50 µl: A 2D scan" in cli("inspect", "study").out


@pytest.mark.parametrize(
    ("acqp", "lost", "cause"),
    [
        ({}, "rawdata.job0", "rawdata.job0: is missing"),
        ({}, "method", "method: is missing"),
        ({}, "acqp", "acqp: is missing"),
        ({"ACQ_jobs": ["(1632, 1, 0, 1, 101, 2500000, 1, 9)"]}, "", "change 9 to 4 in ACQ_jobs"),
        ({"ACQ_ReceiverSelect": ["Yes", "Yes", "No"]}, "", "has 39168 bytes, but acqp describes 4"),
        ({"ACQ_size": [1000]}, "", "ACQ_size is 1000"),
        ({"ACQ_MPI_drive_field_strength": None}, "", "folder of a complete MPI scan"),
        ({"ACQ_MPI_selection_field_gradient": None}, "", "gradient in acqp is missing; give"),
        ({"NA": "many"}, "", "NA holds 'many'"),
    ],
)
def test_refusals(refused, acqp, lost, cause):
    folder = write_folder(Path("7"), RECORDS, acqp)
    if lost:
        (folder / lost).unlink()
    assert cause in refused("run", folder, "-o", "out.mdf")


JOB_OF_360 = {"ACQ_size": None, "ACQ_jobs": ["(1632, 1, 2, 8, 64, 2500000, 4, 3, <job0>)"]}


@pytest.mark.parametrize(
    ("acqp", "dtype"),
    [
        ({"GO_raw_data_format": "GO_32BIT_FLOAT", "ACQ_word_size": "_32_BIT", "NA": 7}, "<f4"),
        ({"GO_raw_data_format": "GO_32BIT_FLOAT", "BYTORDA": "big"}, ">f4"),
        ({"GO_raw_data_format": "GO_32BIT_FLOAT", "NA": 7}, "<i4"),
        ({"GO_raw_data_format": "GO_16BIT_SGN_INT", "NA": 2}, "<i2"),
        ({"ACQ_word_size": "_32_BIT"}, "<i4"),
        ({"ACQ_word_size": "_32_BIT"}, "<i2"),
        (JOB_OF_360, "<i2"),
        (JOB_OF_360 | {"ACQ_ScanPipeJobSettings": ["(STORE_raw, STORE_64bit_float, 0)"]}, "<f8"),
    ],
)
def test_the_type_of_word_is_the_stated_one_unless_the_file_contradicts_it(tmp_path, acqp, dtype):
    folder = write_folder(tmp_path / "7", RECORDS, acqp)
    (RECORDS * acqp.get("NA", 1)).astype(dtype).tofile(folder / "rawdata.job0")
    with open_scan(folder) as scan:
        assert relative_error(all_spectra(scan.recording)[:, 0], np.fft.rfft(RECORDS) / 1632) < 1e-9


def test_a_calibration_in_wider_words(tmp_path):
    write_calibration(folder := tmp_path / "9", processed=False, averages=1)
    with open_calibration(folder) as matrix:
        expected = all_spectra(matrix.recording)
    np.fromfile(folder / "rawdata.job0", "<i2").astype("<f4").tofile(folder / "rawdata.job0")
    with pytest.raises(InputError, match="the calibration's 17 records"), open_calibration(folder):
        pass
    with (folder / "acqp").open("a") as acqp:
        acqp.write("\n##$GO_raw_data_format=GO_32BIT_FLOAT")
    with open_calibration(folder) as matrix:
        np.testing.assert_array_equal(all_spectra(matrix.recording), expected)


@pytest.mark.parametrize(
    ("acqp", "dtype", "cause"),
    [
        ({"NA": 3}, "<f4", "look like floats"),
        ({}, "<i4", "32 bits, set GO_raw_data_format"),
        ({"GO_raw_data_format": "GO_8BIT"}, "<i2", "GO_raw_data_format names the type 'GO_8BIT'"),
    ],
)
def test_a_type_of_word_that_is_not_stated_is_not_guessed(refused, acqp, dtype, cause):
    RECORDS.astype(dtype).tofile(write_folder(Path("7"), RECORDS, acqp) / "rawdata.job0")
    assert cause in refused("run", "7", "-o", "out.mdf")


@pytest.mark.parametrize(("form", "kind"), [("zip", "zip"), ("tar", "tar"), ("gztar", "gzip")])
def test_an_archive_is_named_as_one(refused, form, kind):
    write_folder(Path("study/7"), RECORDS)
    Path(shutil.make_archive("packed", form, "study")).rename("mice.PvDatasets")
    assert f"a {kind} archive; unpack it" in refused("run", "mice.PvDatasets", "-o", "out.mdf")


def test_a_cut_system_matrix_is_named(tmp_path):
    write_calibration(tmp_path / "9", processed=True)
    (tmp_path / "9/pdata/1/systemMatrix").write_bytes(bytes(160))
    with pytest.raises(InputError, match="systemMatrix: has 160"), open_calibration(tmp_path / "9"):
        pass


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    folder = tmp_path_factory.mktemp("intact")
    write_folder(folder / "scan", RECORDS, {"ACQ_MPI_frame_list": [0] * 4}, {"MPI_NSteps": 1})
    write_calibration(folder / "raw", processed=False)
    write_calibration(folder / "processed", processed=True)
    return folder


@given(
    st.sampled_from(["scan", "raw", "processed"]),
    st.sampled_from(["acqp", "method"]),
    st.integers(0, 99),
    st.sampled_from(
        ["", "0", "-1", "0.5", "1e29", "nan", "( 3 )", "<\0", "@999999999*(1)", "0 0 0"]
    ),
)
@pytest.mark.slow
def test_damaged_parameters_never_crash(cli, intact, kind, name, line, junk):
    shutil.rmtree("7", ignore_errors=True)
    path = shutil.copytree(intact / kind, Path("7")) / name
    lines = path.read_text("latin-1").split("\n")
    key, equals, _ = lines[line % len(lines)].rpartition("=")
    lines[line % len(lines)] = key + equals + junk
    path.write_text("\n".join(lines), "latin-1")
    assert cli("inspect", "7").status in (0, 2)
