"""Where a label or an anatomical image lies, and which numbers it holds."""

import nibabel
import numpy as np
import pytest

from mpirecon import InputError
from mpirecon.io.formats.nifti import read_anatomy, read_labels

HERE = np.array([[0, -0.5, 0, 4], [0.5, 0, 0, -3], [0, 0, 2, 1], [0, 0, 0, 1]])
SHIFTED = HERE + np.outer([6, 0, 0, 0], [0, 0, 0, 1])
MIRRORED = HERE * [-1, 1, 1, 1]
SHEARED = HERE + np.outer([0, 0.1, 0, 0], [0, 1, 0, 0])
LABELS = np.resize([0.0, 1, 2, 7], (12, 14, 3))


def stored(path, qform=(HERE, 1), sform=(HERE, 1), values=LABELS, dtype=np.float32):
    image = nibabel.Nifti1Image(values, None)
    image.set_qform(*qform)
    image.set_sform(*sform)
    image.set_data_dtype(dtype)
    nibabel.save(image, path)
    return path


@pytest.mark.parametrize(
    ("qform", "sform", "expected", "warning"),
    [
        ((HERE, 1), (SHIFTED, 0), HERE, ""),
        ((MIRRORED, 0), (HERE, 2), HERE, ""),
        ((SHEARED, 1), (SHEARED, 1), SHEARED, ""),
        ((SHIFTED, 1), (HERE, 2), HERE, "its sform is used"),
        ((HERE, 1), (SHIFTED, 4), HERE, "its qform is used"),
        ((HERE, 0), (HERE, 4), HERE, "an atlas's"),
    ],
)
def test_which_transform_places_the_image(tmp_path, caplog, qform, sform, expected, warning):
    affine = read_anatomy(stored(tmp_path / "a.nii", qform, sform)).affine
    np.testing.assert_allclose(affine[:3], expected[:3] * 1e-3, atol=1e-9)
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


@pytest.mark.parametrize(
    ("qform", "sform", "message"),
    [
        ((HERE, 0), (HERE, 0), "no orientation"),
        ((HERE, 1), (SHIFTED, 1), "contradict each other"),
        ((HERE, 1), (MIRRORED, 2), "mirror each other"),
    ],
)
def test_an_unknown_place_is_refused(tmp_path, qform, sform, message):
    with pytest.raises(InputError, match=message):
        read_anatomy(stored(tmp_path / "a.nii", qform, sform))


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int32])
def test_scaled_integers_are_labels_only_if_they_stand_for_whole_numbers(tmp_path, dtype):
    np.testing.assert_array_equal(
        read_labels(stored(tmp_path / "a.nii", dtype=dtype)).values, LABELS
    )
    with pytest.raises(InputError, match="not a label image"):
        read_labels(stored(tmp_path / "a.nii", values=LABELS * 0.9, dtype=dtype))
