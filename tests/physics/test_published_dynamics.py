"""The particle dynamics against MNPDynamics.jl, which solves the full Fokker-Planck equation.

The numbers are read from the vector figures in docs/src/assets of
github.com/MagneticParticleImaging/MNPDynamics.jl at ee70cac (MIT licence, Tobias Knopp). Their
parameters are in makeImages.jl there, and for the system matrix in docs/src/overview.md.
"""

import numpy as np
import pytest

from mpirecon.physics.particles import Material, Species, Tracer
from mpirecon.physics.point_spectra import mean_moment, point_spectra
from mpirecon.physics.sequence import ScanSequence
from tests.physics.test_physics import paper_sequence


def neel(diameter, anisotropy):
    return Species(diameter, relaxation="neel", anisotropy=anisotropy, easy_axis=(1, 0, 0))


def brown(diameter, hydrodynamic, viscosity):
    tau = 3 * viscosity * np.pi / 6 * hydrodynamic**3 / (1.380649e-23 * 293)
    return Species(diameter, relaxation="brown", tau=tau)


def moment(species, amplitude, frequency, samples):
    """Along a cosine field, over one period."""
    field = np.outer(amplitude * np.cos(2 * np.pi * np.arange(samples) / samples), [1, 0, 0])[None]
    sequence = ScanSequence(np.eye(3), field, field, 1 / frequency / samples, np.array([frequency]))
    return mean_moment(species, Material(), sequence, 0, np.zeros((1, 3)))[0, 0]


@pytest.mark.parametrize(
    ("species", "published"),
    [
        (neel(20e-9, 11000), [0.961, 0.920, 0.769, 0.256, -0.543, -0.917]),  # neelRelaxation.svg
        (brown(20e-9, 80e-9, 1e-5), [0.829, 0.360, -0.095, -0.549, -0.758, -0.815]),
    ],
)
def test_the_moment_reverses_as_published(species, published):
    """At 0, 10, 12, 14, 16 and 18 µs, in 12 mT at 25 kHz."""
    found = moment(species, 12e-3, 25e3, 100)[[0, 25, 30, 35, 40, 45]]
    assert found == pytest.approx(published, abs=0.004)


@pytest.mark.parametrize(
    ("species", "published"),
    [
        (neel(18e-9, 10000), [0.088, 0.201, 0.338, 0.498]),
        (brown(18e-9, 18e-9, 1e-3), [0.073, 0.169, 0.285, 0.419]),
    ],
)
def test_the_remanence_is_as_published(species, published):
    """hysteresis.svg, at amplitudes of 2, 5, 10 and 20 mT."""
    found = [moment(species, size * 1e-3, 2.5e6 / 102, 204)[51] for size in (2, 5, 10, 20)]
    assert found == pytest.approx(published, abs=0.003)


def test_the_system_matrix_of_a_fluid_is_as_published():
    """systemMatrix.svg: magnitudes in x from 0 to 255, in static fields of (0.5 + 2n, 4.5) mT."""
    published = {
        (3, 2): [157, 109, 14, 88, 150, 132, 56, 2],
        (4, 3): [33, 167, 249, 203, 33, 126, 131, 42],
        (5, 5): [234, 92, 139, 250, 115, 94, 98, 9],
    }
    steps = (np.arange(15) + 0.5) * 1e-3
    points = np.array([(x, y, 0) for x in steps for y in steps])
    tracer = Tracer((Species(20e-9, relaxation="neel", anisotropy=1250, exponent=1),))
    spectra = abs(point_spectra(paper_sequence(), points, tracer, (0,))).reshape(15, 15, -1)
    for (along_x, along_y), levels in published.items():
        row = spectra[..., 16 * along_x + 17 * along_y]
        assert 255 * (row[::2, 4] - row.min()) / np.ptp(row) == pytest.approx(levels, abs=1.5)
