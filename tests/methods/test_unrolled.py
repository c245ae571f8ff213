"""The unrolled fit against the torch model that was trained, and chunks on several threads."""

import numpy as np
import pytest
import torch

from mpirecon.data import frames
from mpirecon.methods.unrolled import unrolled_fit
from mpirecon.numerics.data_steps import DirectSolver
from mpirecon.numerics.denoisers.numpy_network import shipped_weights
from mpirecon.numerics.low_rank import Factors
from tests.reference import relative_error
from tools import train_unrolled
from tools.training_images import SIZE, spots


def test_the_unrolled_fit_is_the_model_that_was_trained():
    rng = np.random.default_rng(0)
    waves = np.cos(np.pi * np.outer(np.arange(10), np.arange(SIZE) + 0.5) / SIZE)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    vectors, values = np.kron(waves, waves).astype(np.float32), np.geomspace(1, 1e-2, 100)
    truth = 300 * np.array([spots(rng) for _ in range(7)])
    data = values * (truth.reshape(7, -1) @ vectors.T) + rng.normal(size=(7, 100))
    step = DirectSolver.of(Factors(vectors, np.diag(values)), (SIZE, SIZE), np.float32).bind(data)
    peak = rng.uniform(100, 300, 7)
    ours = unrolled_fit(step, step(0 * truth, peak**-2), peak**-2, peak)

    model = train_unrolled.Unrolled()
    model.load_state_dict({k: torch.tensor(v) for k, v in shipped_weights("unrolled").items()})
    parts = vectors, values**2, values * data / peak[:, None], peak[:, None] ** -2
    theirs = model(*(torch.tensor(part).float() for part in parts)).relu().detach().numpy()
    assert relative_error(ours.reshape(7, -1), theirs * peak[:, None]) < 1e-3


@pytest.mark.slow
def test_training_the_unrolled_fit_is_seeded():
    first, second = (train_unrolled.arrays_of(train_unrolled.train(3, 8, 1, 0)) for _ in range(2))
    assert all(np.array_equal(first[name], second[name]) for name in shipped_weights("unrolled"))
    assert first["stages.1.tail.weight"].any()


def test_shared_frames_keep_their_order_read_little_ahead_and_pass_errors_on(monkeypatch):
    monkeypatch.setattr(frames, "CHUNK_ELEMENTS", 2)
    values, starts = np.arange(41.0)[:, None], []

    def read(start, stop):
        starts.append(start)
        return values[start:stop]

    shared = frames.Frames(41, (1,), read).shared(3)
    chunks = shared.chunks()
    next(chunks)
    chunks.close()
    assert len(starts) <= 5
    assert np.array_equal(shared.map(np.negative).all(), -values)
    with pytest.raises(ZeroDivisionError):
        shared.map(lambda chunk: chunk * (1 / int(chunk[0, 0] - 20))).all()
