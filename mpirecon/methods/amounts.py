"""Linear estimates of the amount of tracer, and the debiasing of images to agree with them.

A prior biases amounts: clipping turns noise into a haze, and a denoiser erases a weak frame.
Tikhonov's image is linear, but it loses what the data see poorly, such as the mean. So each frame
is modelled as Φ a + rest. The templates Φ are smooth pieces of an image of the tracer's support,
and their amplitudes a are nearly free. The rest has a strong Tikhonov penalty, and takes up tracer
that the templates lack. Both are linear in the frame's data.
"""

from functools import reduce

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.numerics.data_steps import SignalSolver
from mpirecon.numerics.operator import frame_dot, per_frame

REST_NU = 40.0  # times the image's ν: a weaker penalty makes totals noisier, and no truer
MOST_TEMPLATES = 64  # each adds to the time of a frame and to the noise of its total
FAINTEST_TEMPLATE = 1e-3  # of the amount in the largest; a fainter one cannot matter to a total
COMMON_VARIANCE = 100.0  # of the amplitude that all templates share, so nearly free; each has 1
UNEXPLAINED = 5.0  # standard deviations by which the rest must exceed noise to count as tracer
# The most that a correction changes a total, for a Tikhonov and a converged fit. Beyond these
# factors the cause is not the prior but the model, which misleads a linear estimate more.
TIKHONOV_LEEWAY, CONVERGED_LEEWAY = 3.0, 1.25
RAMP = 0.5  # of the haze's level: to either side of it, voxels are faded out and not cut off
# A Tikhonov fit finds that level on this share of the voxels, or on this many, since sorting all of
# them would take a third of its time.
HAZE_SHARE, HAZE_VOXELS = 0.2, 500


class LinearAmounts:
    """Estimate amounts for frames given as rows (F, R) of `solver`. Images have its shape.

    envelope: an image ≥ 0 of where tracer occurs, about as bright as a strong frame.
    windows: (T, *shape), 1 where each tracer's total is taken. widths: by image axis, the
    distance in voxels that the data resolve. noise: (S, R) draws of a frame's noise.
    """

    def __init__(
        self,
        solver: SignalSolver,
        nu: float,
        envelope: Array,
        windows: Array,
        widths: Array,
        noise: Array,
    ) -> None:
        self._solver, self._nu, self._rest_nu = solver, nu, REST_NU * nu
        self._windows, templates = _flat(windows), templates_of(envelope, widths)
        self._inside = np.flatnonzero(self._windows[0])
        self._sampled = _evenly_sampled(self._inside)
        self._templates, self._signals = _flat(templates), solver.forward(templates).astype(float)
        weighed = solver.solve_dual(self._signals, self._rest_nu) * self._rest_nu
        # Generalised least squares, to which the rest is coloured noise.
        variances = np.eye(len(templates)) + COMMON_VARIANCE
        self._gram = weighed @ self._signals.T + linalg.inv(variances)
        self._to_amplitudes = linalg.solve(self._gram, weighed)
        self._window_signals = solver.forward(windows)
        self._to_totals = self._totals_with(self._rest_nu)
        self._deviations = np.sqrt(np.mean(self.totals(noise) ** 2, axis=0))
        energies = self._rest(noise, noise @ self._to_amplitudes.T)[1]
        self._noise_limit = energies.mean() + UNEXPLAINED * energies.std()

    def totals(self, rows: Array) -> Array:
        """(F, T): the sum of each tracer's image over its window."""
        return rows @ self._to_totals.T.astype(rows.dtype)

    def templates(self, rows: Array) -> Array:
        """The fitted templates Φ a, (F, *shape)."""
        return self._combined(rows @ self._to_amplitudes.T.astype(rows.dtype))

    def images(self, rows: Array) -> Array:
        """Φ a + rest, which is blurred but has the right sums."""
        amplitudes = rows @ self._to_amplitudes.T
        return self._combined(amplitudes) + self._rest(rows, amplitudes)[0]

    def correction(self) -> tuple[Array, Array]:
        """(K, R) and (K, voxels): Tikhonov's image + rows @ first.T @ second has these amounts.

        The first terms shift the penalty's centre from 0 to Φ a. The last T mend the totals, with
        the images that the data would notice least.
        """
        images = np.concatenate([self._templates, self._windows])
        step = self._solver.bind(np.zeros((len(images), self._signals.shape[1]), np.float32))
        unseen = _flat(step(self._shaped(images), np.full(len(images), self._nu)))
        fill = unseen[len(self._templates) :]
        to_fill = linalg.pinv(self._windows @ fill.T) @ (
            self._to_totals - self._totals_with(self._nu)
        )
        return np.concatenate([self._to_amplitudes, to_fill]).astype(np.float32), unseen

    def from_templates(self, rows: Array) -> tuple[Array, Array]:
        """Which frames hold nothing but the templates and noise, and their images ≥ 0."""
        from scipy.optimize import nnls  # slow to import

        amplitudes = rows @ self._to_amplitudes.T
        explained = self._rest(rows, amplitudes)[1] < self._noise_limit
        values, vectors = linalg.eigh(self._gram)
        root = (vectors * values.clip(1e-12 * values[-1]) ** 0.5).T
        amplitudes, limit = amplitudes[explained], 30 * len(root)
        positive = np.array([nnls(root, root @ own, maxiter=limit)[0] for own in amplitudes])
        positive = positive.reshape(amplitudes.shape)
        # Clipping an amplitude adds tracer, which is taken back from all.
        sums = self._templates @ self._windows.T
        factors = _ratio((amplitudes @ sums).clip(0), positive @ sums)
        return explained, self._combined(positive * (factors @ (sums > 0).T))

    def with_linear_totals(self, images: Array, rows: Array) -> Array:
        """Correct the images ≥ 0 of a Tikhonov fit to the linear totals."""
        own = _flat(images) @ self._windows.T
        totals = self.totals(rows).clip(own / TIKHONOV_LEEWAY, own * TIKHONOV_LEEWAY)
        return self._with_totals(images, totals.ravel(), self._sampled)

    def within_deviation(self, images: Array, rows: Array) -> Array:
        """Images ≥ 0, with totals at most one standard deviation from the linear ones."""
        own, linear = _flat(images) @ self._windows.T, self.totals(rows)
        totals = own.clip(linear - self._deviations, linear + self._deviations)
        totals = totals.clip(own / CONVERGED_LEEWAY, own * CONVERGED_LEEWAY)
        if (totals == own).all():
            return images
        return self._with_totals(images, totals.ravel(), self._inside)

    def _with_totals(self, images: Array, totals: Array, sampled: Array) -> Array:
        """Meet `totals` by fading out the faintest voxels, and then scaling each image.

        sampled: the indices of the window's voxels from which the level of fading is found.
        """
        planes = images.reshape(len(totals), -1)
        window = self._windows[0, : planes.shape[1]]
        ranked = np.sort(planes.take(sampled, axis=1), axis=1)[:, ::-1]
        sums = np.cumsum(ranked, axis=1)
        kept = (sums < _ratio(totals, planes @ window)[:, None] * sums[:, -1:]).sum(axis=1)
        levels = ranked[np.arange(len(ranked)), kept.clip(max=len(sampled) - 1), None]
        levels = np.maximum(levels * (kept < len(sampled))[:, None], 1e-6 * ranked[:, :1] + 1e-30)
        faded = planes * (0.5 / RAMP / levels)
        faded += 0.5 - 0.5 / RAMP
        faded.clip(0, 1, out=faded)
        faded *= planes
        faded *= per_frame(_ratio(totals, faded @ window), faded)
        return faded.reshape(images.shape)

    def _totals_with(self, nu: float) -> Array:
        """(T, R): from rows to the totals of Φ a + rest, if the rest has the penalty `nu`."""
        of_rest = self._solver.solve_dual(self._window_signals, nu)
        missed = self._windows @ self._templates.T - of_rest @ self._signals.T
        return of_rest + missed @ self._to_amplitudes

    def _rest(self, rows: Array, amplitudes: Array) -> tuple[Array, Array]:
        """Tikhonov images of the templates' residual, and the energy (F,) that they explain."""
        left = (rows - amplitudes @ self._signals).astype(np.float32)
        zero = np.zeros((len(rows), *self._solver.shape), np.float32)
        images = self._solver.bind(left)(zero, np.full(len(rows), self._rest_nu))
        return images, frame_dot(self._solver.forward(images), left)

    def _combined(self, amplitudes: Array) -> Array:
        return self._shaped(amplitudes.astype(np.float32) @ self._templates)

    def _shaped(self, flat: Array) -> Array:
        return flat.reshape(-1, *self._solver.shape)


def templates_of(envelope: Array, widths: Array) -> Array:
    """(J, *shape): `envelope` cut by hat functions, `widths` voxels apart, that add up to 1.

    `envelope` may have an axis of tracers first, whose images are cut apart too. The hats are
    widened until few enough pieces hold tracer.
    """
    sizes = envelope.shape[-len(widths) :]
    tracers = [np.eye(count) for count in envelope.shape[: -len(widths)]]
    while True:
        hats = tracers + [_hats(size, width) for size, width in zip(sizes, widths, strict=True)]
        amounts = reduce(lambda array, along: np.tensordot(array, along, (0, 1)), hats, envelope)
        places = np.argwhere(amounts >= FAINTEST_TEMPLATE * amounts.max())
        if len(places) <= MOST_TEMPLATES:
            break
        widths = widths * 1.25
    cuts = (
        reduce(np.multiply.outer, [along[n] for along, n in zip(hats, place, strict=True)])
        for place in places
    )
    return np.array([cut * envelope for cut in cuts], np.float32)


def _evenly_sampled(indices: Array) -> Array:
    """Some of the `indices`, by the golden-ratio sequence, which no image's width can alias."""
    if (count := max(int(HAZE_SHARE * len(indices)), HAZE_VOXELS)) >= len(indices):
        return indices
    return indices[np.unique((np.arange(count) * (5**0.5 - 1) / 2 % 1 * len(indices)).astype(int))]


def _hats(size: int, width: float) -> Array:
    """Hat functions (n, size), about `width` voxels apart, that add up to 1."""
    count = int((size - 1) / max(width, 1)) + 1
    places = np.linspace(0, count - 1, size)
    return (1 - abs(places - np.arange(count)[:, None])).clip(0)


def _flat(images: Array) -> Array:
    return images.reshape(len(images), -1).astype(np.float32, copy=False)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
