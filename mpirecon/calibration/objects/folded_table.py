"""A table of point spectra as an operator, which mirror symmetry makes cheaper."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.models.mirrors import Folding
from mpirecon.numerics.operator import Operator, as_complex, as_real


class FoldedTable(Operator):
    """From amounts (N,) at the nodes to `as_real` of weights · (coupling @ coil signals).

    values: complex64 (n, C, B), whose flat rows `folding` describes. weights: complex (C, B).
    norms: (N,), about the size of what each node gives.
    """

    def __init__(self, folding: Folding, values: Array, coupling: Array, weights: Array) -> None:
        self.shape, self.rows, self._folding = (folding.nodes.size,), 2 * weights.size, folding
        self._coupling, self._weights = coupling.astype(np.float32), weights.astype(np.complex64)
        flat, parities = values.reshape(len(values), -1), range(len(folding.nodes))
        self._members = [np.flatnonzero(folding.parities == parity) for parity in parities]
        self._blocks = [flat.take(rows, axis=1).view(np.float32) for rows in self._members]
        self.norms = np.empty(self.shape, np.float32)
        self.norms[folding.nodes] = np.linalg.norm(as_real(values * self._weights), axis=1)

    def coils(self, amounts: Array) -> Array:
        """Complex64 (F, C, B), before coupling and weights, for float32 `amounts` (F, N)."""
        coils = np.empty((len(amounts), self._weights.size), np.complex64)
        by_parity = self._folding.folded(amounts).swapaxes(0, 1)
        for rows, block, seen in zip(self._members, self._blocks, by_parity, strict=True):
            coils[:, rows] = (seen @ block).view(np.complex64)
        return coils.reshape(len(amounts), *self._weights.shape)

    def _forward(self, images: Array) -> Array:
        coupled = (self._coupling @ self.coils(images).view(np.float32)).view(np.complex64)
        return (coupled * self._weights).reshape(len(images), self.rows // 2).view(np.float32)

    def _adjoint(self, data: Array) -> Array:
        rows = as_complex(data.astype(np.float32)).reshape(len(data), *self._weights.shape)
        coils = (self._coupling.T @ (rows * self._weights.conj())).reshape(len(data), -1)
        pairs = zip(self._members, self._blocks, strict=True)
        by_parity = [coils.take(own, axis=1).view(np.float32) @ block.T for own, block in pairs]
        amounts = np.empty((len(data), *self.shape), np.float32)
        amounts[:, self._folding.nodes] = self._folding.signs @ np.stack(by_parity, axis=1)
        return amounts
