"""The full Fokker-Planck equation of a uniaxial particle, with precession, by Galerkin's method.

It shares no code with the product. 2τ·∂f/∂t = ∇·(∇f − f·∇U − f·u × ∇U / α), U = ξ·u + a·(n·u)².
"""

import numpy as np
from scipy import integrate, linalg, special
from scipy.spatial.transform import Rotation


class Sphere:
    """Real spherical harmonics up to `degree`, and the equation's matrices for an axis along z."""

    def __init__(self, degree, damping):
        self.degrees = np.repeat(np.arange(degree + 1), 2 * np.arange(degree + 1) + 1)
        self.u, self.areas = integrate.lebedev_rule(6 * (degree // 3) + 11)
        self.basis = self.harmonics(self.u)
        self.eigenvalues = self.degrees * (self.degrees + 1.0)
        turns = [Rotation.from_rotvec(1e-5 * axis).as_matrix() for axis in np.eye(3)]
        spins = [(self.harmonics(r @ self.u) - self.harmonics(r.T @ self.u)) / 2e-5 for r in turns]
        spins = [(spin * self.areas) @ self.basis.T for spin in spins]
        self.by_field = np.array(
            [self.drift(self.u[axis], 2) + spins[axis] / damping for axis in range(3)]
        )
        self.by_barrier = self.drift(self.u[2] ** 2 - 1 / 3, 6)
        self.by_barrier += 2 * spins[2] @ self.product(self.u[2]) / damping

    def harmonics(self, u):
        orders = (np.arange(len(self.degrees)) - self.degrees * (self.degrees + 1))[:, None]
        angles = np.arccos(u[2].clip(-1, 1)), np.arctan2(u[1], u[0])
        values = special.sph_harm_y(self.degrees[:, None], abs(orders), *angles)
        return np.where(orders < 0, values.imag, values.real) * np.where(orders, np.sqrt(2), 1)

    def product(self, values):
        return (self.basis * self.areas * values) @ self.basis.T

    def drift(self, potential, eigenvalue):
        """∫ Y_j·∇U·∇Y_i, from 2·∇U·∇Y = Δ(U·Y) − U·ΔY − Y·ΔU."""
        factors = self.eigenvalues[:, None] - self.eigenvalues + eigenvalue
        return self.product(potential) * factors / 2

    def moments(self, fields, axis, barrier, step):
        """The mean direction (S, 3) in `fields` (S, 3), by BDF2 with a `step` in units of 2τ."""
        frame = Rotation.align_vectors([0, 0, 1], axis)[0].as_matrix()
        fixed = barrier * self.by_barrier - np.diag(self.eigenvalues)
        now = before = self.basis @ self.areas / (4 * np.pi)
        means, found = (self.u * self.areas) @ self.basis.T, []
        for index, field in enumerate(fields @ frame.T):
            inertia = 1.5 / step if index else 1e-9
            matrix = inertia * np.eye(len(now)) - fixed - np.tensordot(field, self.by_field, 1)
            new = linalg.lu_solve(linalg.lu_factor(matrix), inertia * (4 * now - before) / 3)
            before, now = now if index else new, new
            found.append(means @ now)
        return np.array(found) @ frame
