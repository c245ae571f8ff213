"""The one adjoint test that every operator passes."""

import numpy as np
import pytest


def assert_adjoint(operator, dtype=np.float64, shape=None):
    """<A x, y> = <x, Aᵀ y>, to the precision of `dtype`, which the operator must keep."""
    rng = np.random.default_rng(0)
    image = rng.normal(size=(2, *(shape or operator.shape))).astype(dtype)
    forward = operator.forward(image)
    data = rng.normal(size=forward.shape).astype(dtype)
    back = operator.adjoint(data)
    assert (forward.dtype, back.dtype, back.shape) == (dtype, dtype, image.shape)
    forward, data, image, back = (array.astype(float) for array in (forward, data, image, back))
    scale = np.linalg.norm(forward) * np.linalg.norm(data)
    tolerance = 1e-11 if dtype == np.float64 else 1e-5
    assert np.vdot(forward, data) == pytest.approx(np.vdot(image, back), abs=tolerance * scale)
