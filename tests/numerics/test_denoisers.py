import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle
from torch.nn import functional

import mpirecon
from mpirecon.context import Context
from mpirecon.io.store import downloads
from mpirecon.numerics.denoisers import learned, network
from mpirecon.numerics.denoisers.tv import TotalVariation
from mpirecon.simulation import phantoms
from tests.conftest import KNOWN, sets
from tests.reference import relative_error
from tests.stand_ins import drunet_shapes, identity_drunet, serving
from tools import train_denoiser


@pytest.mark.parametrize("shape", [(20,), (12, 9), (6, 5, 7)])
def test_tv_agrees_with_scikit_image(shape):
    image = np.random.default_rng(0).normal(size=shape)
    ours = TotalVariation(np.ones(len(shape)), 2.0, 3000)(image[None], np.array([0.1]))[0]
    assert relative_error(ours, denoise_tv_chambolle(image, 0.2, 1e-12, 5000)) < 2e-3


def test_tv_counts_an_edge_by_the_voxels_size():
    step = np.repeat([0.0, 1.0], 4)[None, None, :].repeat(3, axis=1)
    result = TotalVariation(np.array([1.0, 2.0]), 1.0, 3000)(step, np.array([0.4]))
    np.testing.assert_allclose(result[0, 0, [0, -1]], [0.05, 0.95], atol=1e-6)


def test_the_bundled_network_is_the_same_in_numpy_and_torch():
    images, sigma = np.random.default_rng(0).random((2, 21, 30)), np.array([0.1, 0.3])
    results = [learned.bundled("cpu", 1, heavy)(images, sigma) for heavy in (False, True)]
    assert relative_error(*results) < 1e-4
    assert (
        relative_error(
            learned.bundled("cpu", 1, False)(1e9 * images, 1e9 * sigma), 1e9 * results[0]
        )
        < 1e-4
    )
    assert Path(learned.__file__).with_name("bundled.npz").stat().st_size < 2e6


@pytest.mark.parametrize(
    ("name", "size"), [("glyph", (50, 50, 1)), ("blobs", (50, 50, 1)), ("vessels", (24, 20, 16))]
)
def test_the_bundled_network_denoises_what_it_never_saw(name, size):
    clean = phantoms.built_in(name, np.array(size)).squeeze()[None]
    noisy = clean + 0.15 * np.random.default_rng(0).normal(size=clean.shape)
    denoised = learned.bundled("cpu", 1, False)(noisy, np.array([0.15]))
    assert relative_error(denoised, clean) < 0.5 * relative_error(noisy, clean)


def test_the_bundled_network_makes_nothing_of_noise():
    noise = np.random.default_rng(0).normal(size=(8, 56, 56))
    assert learned.bundled("cpu", 1, False)(noise, np.ones(8)).std() < 0.1


@pytest.mark.slow
def test_training_is_seeded(monkeypatch):
    monkeypatch.setattr(train_denoiser, "WHITE_NOISE_STEPS", 0)
    first, second = (train_denoiser.train(4, 8, 1, 0, bfloat16=False) for _ in range(2))
    assert all(
        torch.equal(first[name], second[name]) for name in learned.shipped_weights("bundled")
    )


def test_drunet_has_the_published_keys_and_every_skip():
    shapes = drunet_shapes()
    assert (len(shapes), sum(np.prod(shape) for shape in shapes.values())) == (64, 32_638_656)
    torch.manual_seed(0)
    weights = {
        name: torch.randn(shape) * 0.7 / np.prod(shape[1:]) ** 0.5 for name, shape in shapes.items()
    }

    def blocks(x, prefix, numbers):
        for number in numbers:
            inner = functional.conv2d(
                x, weights[f"{prefix}.{number}.res.0.weight"], padding=1
            ).relu()
            x = x + functional.conv2d(inner, weights[f"{prefix}.{number}.res.2.weight"], padding=1)
        return x

    image = torch.rand(1, 1, 16, 8)
    skips = [
        functional.conv2d(
            torch.cat([image, 0.1 + 0 * image], 1), weights["m_head.weight"], padding=1
        )
    ]
    for level in (1, 2, 3):
        skips.append(
            functional.conv2d(
                blocks(skips[-1], f"m_down{level}", range(4)),
                weights[f"m_down{level}.4.weight"],
                stride=2,
            )
        )
    x = blocks(skips[3], "m_body", range(4))
    for level in (3, 2, 1):
        x = functional.conv_transpose2d(
            x + skips[level], weights[f"m_up{level}.0.weight"], stride=2
        )
        x = blocks(x, f"m_up{level}", range(1, 5))
    expected = functional.conv2d(x + skips[0], weights["m_tail.weight"], padding=1)[0].numpy()
    assert (
        relative_error(
            learned.drunet(weights, "cpu", 1)(image[0].numpy(), np.array([0.1])), expected
        )
        < 1e-4
    )


def test_drunet_from_a_path_and_from_a_download(scan, tmp_path, monkeypatch):
    path = identity_drunet(tmp_path / "weights.pth")
    parameters = KNOWN | {
        "grid.size": 14,
        "deconvolve.data_term": "kernels",
        "deconvolve.iterations": 2,
        "core.gamma": 1e-6,
    }
    ours = mpirecon.reconstruct(
        scan,
        parameters=parameters
        | {"deconvolve.denoiser": "drunet", "deconvolve.drunet_weights": path},
    )
    plain = mpirecon.reconstruct(scan, parameters=parameters | {"deconvolve.denoiser": "none"})
    assert relative_error(ours.data, plain.data) < 1e-4
    assert "not the official weight file" in ours.warnings[0]

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    with serving(tmp_path) as address:
        monkeypatch.setattr(
            downloads, "DRUNET", replace(downloads.DRUNET, url=f"{address}/weights.pth")
        )
        with pytest.raises(mpirecon.InputError, match="does not have the SHA-256"):
            downloads.drunet_weights("download", Context())
        assert not downloads.DRUNET.path.exists()
        checksum = hashlib.sha256(path.read_bytes()).hexdigest()
        monkeypatch.setattr(downloads, "DRUNET", replace(downloads.DRUNET, sha256=checksum))
        downloads.drunet_weights("download", Context())
    assert len(downloads.drunet_weights("auto", Context())) == 64


def test_drunet_weights_are_read_again_only_when_the_file_changes(tmp_path):
    path = identity_drunet(tmp_path / "weights.pth")
    first, context = downloads.drunet_weights(str(path), Context()), Context()
    assert downloads.drunet_weights(str(path), context) is first
    assert "not the official weight file" in context.warnings[0]
    path.write_bytes(b"something else")
    with pytest.raises(mpirecon.InputError, match="not a file of plain torch tensors"):
        downloads.drunet_weights(str(path), context)


class Harmful:
    def __reduce__(self):
        return Path.touch, (Path("was-run"),)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "drunet_weights=download"),
        (Harmful(), "not a file of plain torch tensors"),
        (network.bundled().state_dict(), "not the grey-scale DRUNet"),
    ],
)
def test_without_proper_weights_nothing_is_swapped_in(scan, refused, content, message):
    if content is not None:
        torch.save(content, "weights.pth")
    weights = {} if content is None else {"deconvolve.drunet_weights": "weights.pth"}
    assert message in refused("run", scan, "-o", "out.mdf", "-c", "spiral", *sets(weights))


def test_a_missing_gpu_is_refused(scan, refused):
    assert "no such GPU" in refused(
        "run", scan, "-o", "out.mdf", "--device", "cuda:63", "--set", "grid.size=10"
    )
