"""The choice of ν, on a diagonal operator whose Tikhonov image is known in closed form."""

import numpy as np
import pytest

from mpirecon.methods.schedule import balanced_nu
from mpirecon.numerics.data_steps import DirectSolver
from mpirecon.numerics.low_rank import Factors


def chosen_nu(singular_values, data):
    solver = DirectSolver.of(Factors(np.eye(2), np.diag(singular_values)), (2,), float)
    return balanced_nu(solver, np.array([data]))[0]


def test_nu_is_the_inverse_square_of_the_peak():
    assert chosen_nu([1, 1e-3], [300, 0]) == pytest.approx(300**-2, rel=1e-3)


def test_an_error_in_a_weak_component_does_not_drive_nu_down():
    """At ν = 1e-4 that component would make the peak, and ν would end near 1e-8."""
    assert chosen_nu([1, 1e-3], [20, 15]) == pytest.approx(20**-2, rel=0.02)
