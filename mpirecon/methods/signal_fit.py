"""`data_term: signal`: fit the image to the measured spectrum, each bin weighted by its noise."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.data.frames import Frames
from mpirecon.data.signal import Signal
from mpirecon.methods import resolution, schedule, uncertainty
from mpirecon.methods.amounts import LinearAmounts
from mpirecon.methods.data_term import DataTerm, data_term, is_large
from mpirecon.methods.fit import Fit, Settled
from mpirecon.methods.plug_and_play import PlugAndPlay
from mpirecon.methods.priors import Prior, Weights, choose_prior, quick_prior
from mpirecon.models.grids import covered_mask
from mpirecon.models.model import Model
from mpirecon.numerics.data_steps import DirectSolver
from mpirecon.numerics.splitting import positive_part
from mpirecon.numerics.threads import in_threads
from mpirecon.physics.grid import Grid

NU_RANGE = (1e-10, 1e3)  # relative to |A|²: from the limit of single precision to an empty image
LINEAR_VOLUME_NU = 0.5  # factor on ν: blur along three axes makes the peak understate a voxel
# Of ADMM, by denoiser. The bundled network is trained for 8, and cheaper steps need more.
ITERATIONS = {"bundled": 8, "drunet": 30, "custom": 30, "tv": 200, None: 100}
QUICK_TV_ITERATIONS = 20  # for an image that only has to show where the tracer is
COSTLY_ITERATIONS = 70  # at most, by default, in a volume and with CG on a large plane
# Relative to ν: eigenvalues below these change the image by no more than that share.
NEGLIGIBLE = {"full": 1e-4, "unrolled": 3e-3, "tikhonov": 2e-2}
QUICK_VOXELS, FULL_VOXELS = 110_000, 26_000  # of a stack of frames, which stays in the cache
# A frame's SNR is the norm of its signal over the noise of a row.
WEAK_SNR = 100.0  # below it, a prior can bias an amount by a tenth
CLEAR_SNR = 300.0  # a mean of frames is fitted as if it had no more, to allow for model error
SAMPLED_FRAMES = 16  # of a series, to find tracer that is too brief to show in the mean
QUICK_DIFFERENCE = 0.04  # root mean square, over the peak: sharp shapes then lose a dB or more
QUICK_FIT = (
    "The frames of this long series get a quick fit, which differs visibly from the full one here "
    "and can be some dB worse. For the full fit, which takes 20 times as long, set "
    "deconvolve.iterations=8."
)
NOT_CONVERGED = (
    "The fit's conjugate gradients stopped at their limit without converging, so the image may be "
    "inaccurate. Raise deconvolve.nu0, or leave deconvolve.solver on auto."
)


def fit_signal(
    signal: Signal,
    model: Model,
    noise: Array,
    grid: Grid,
    settings: Deconvolve,
    weights: Weights | None,
    context: Context,
    is_wide: bool = False,
) -> Fit:
    """ρ = argmin |(model ρ − spectrum) / noise|² + prior(ρ), by plug-and-play ADMM.

    is_wide: whether `grid` reaches far beyond the trajectory.
    """
    prior = choose_prior(settings, grid, signal.spectra.count, weights, context, is_wide)
    term = data_term(signal, model, noise, grid, settings, context)
    fit = SignalFit(signal, term, grid, prior, settings, context)
    if prior.is_unrolled and settings.iterations == "auto" and fit.quick_fit_differs():
        context.warn(QUICK_FIT)
    return Fit(
        fit.frames(),
        fit.reference * term.unit,
        grid,
        fit.settled,
        fit.nu0_deviation,
        fit.noise_samples,
        fit.resolution,
    )


class SignalFit:
    """Fit every frame of a signal, with the regularisation chosen on its reference frame.

    Inside, frames are rows of the data term, and images are in multiples of its unit.
    """

    def __init__(
        self,
        signal: Signal,
        term: DataTerm,
        grid: Grid,
        prior: Prior,
        settings: Deconvolve,
        context: Context,
    ) -> None:
        self._signal, self._term, self._grid, self._context = signal, term, grid, context
        self._solver, self._rows = term.solver, term.rows(signal.reference[None])
        self._is_single = signal.spectra.count == 1
        weights = abs(term.whitening)
        self._deviation = np.where(weights, signal.noise.flat[term.bins], 0) * weights

        is_linear = prior.name is None and not prior.positivity
        self._debias = not is_linear if settings.debias == "auto" else settings.debias
        nu0 = self._balanced_nu0(is_linear) if settings.nu0 == "auto" else settings.nu0
        self._nu = nu0 * self._solver.norm
        peak = schedule.peak_of(self._tikhonov(self._rows))[0]
        self._method = PlugAndPlay(
            self._solver,
            prior,
            1 if is_linear else self._iterations(prior, settings.iterations),
            self._nu,
            np.sqrt(self._nu) * peak,
            partial(context.warn, NOT_CONVERGED),
        )
        if isinstance(self._solver, DirectSolver):
            way = "tikhonov" if self._method.is_tikhonov and self._debias else "full"
            self._solver.drop_below(NEGLIGIBLE["unrolled" if prior.is_unrolled else way] * self._nu)
        self.nu0_deviation = None
        if settings.nu0 == "auto":
            noise = uncertainty.noise_draws(np.ones(len(term.bins)), 1)
            self.nu0_deviation = nu0 * 2 * float(self._tikhonov(noise).std()) / peak
        self.settled = Settled(prior.name, nu0, term.kind, self._method.iterations)

    def frames(self) -> Frames:
        """The images of all frames. Those of a series are computed as they are read."""
        spectra, threads, unit = self._signal.spectra, self._context.threads, self._term.unit
        is_quick = self._method.is_tikhonov or self._method.prior.is_unrolled
        if self._is_single:
            image = (
                self._fit(self._rows)
                if is_quick
                else self._with_bounded_totals(self.reference[None], self._rows)
            )
            return Frames.of(image * unit)
        if self._debias:  # before the threads start, so that they share it
            _ = self._linear if self._method.is_tikhonov else self._amounts
        voxels = (QUICK_VOXELS if is_quick else FULL_VOXELS) * self._solver.exact
        per_task = 2 ** int(np.log2(max(voxels / np.prod(self._solver.shape), 1)))
        if len(replace(spectra, shape=self._solver.shape).starts) >= 2 * threads:
            spectra, threads = spectra.shared(threads), 1

        def fit(chunk: Array) -> Array:
            return in_threads(self._fit, self._term.rows(chunk), threads, per_task) * unit

        return spectra.map(fit, self._solver.shape)

    @cached_property
    def reference(self) -> Array:
        """The reference frame's converged image: a quick fit's error would pass for the model's."""
        method = self._method
        if method.is_tikhonov and self._debias:
            image, nu = self._quick_reference, np.array([self._nu])
            if self._quick.prior.is_unrolled:  # any other prior ends with this step itself
                step = self._solver.bind(self._rows)
                image = schedule.restore_amount(step, image, nu, self._solver.norm)
            return image[0]
        if method.prior.is_unrolled or (method.is_tikhonov and not method.is_linear):
            prior = replace(method.prior, is_unrolled=False)
            method = replace(method, prior=prior, iterations=self._iterations(prior))
        return method(self._rows, self._count if self._is_single else None)[0]

    def quick_fit_differs(self) -> bool:
        difference = self._method(self._rows)[0] - self.reference
        is_visible = np.sqrt(np.mean(difference**2)) > QUICK_DIFFERENCE * self.reference.max()
        return bool(is_visible and self._snr(self._rows)[0] > CLEAR_SNR)

    def noise_samples(self) -> Array:
        """Monte Carlo samples (S, *shape) of the error that noise and prior leave in a frame."""
        noise, reference = self._noise, self.reference
        if self._solver.exact and self._quick.prior.is_unrolled and self._method.prior.network:
            reference = self._surrogate(self._rows)[0]
        elif self._method.is_tikhonov and self._debias:
            reference = self._quick_reference[0]
        if self._method.is_linear and not self._debias:
            return self._tikhonov(noise) * self._term.unit
        if not self._solver.exact:
            noise = noise[: uncertainty.FEW_DRAWS]
            samples = uncertainty.scatter_on_support(self._solver, noise, reference, self._nu)
            return samples * self._term.unit
        fit = self._fit if self._method.is_tikhonov else self._surrogate
        rows, threads = self._solver.forward(reference[None]), self._context.threads
        if self._is_single:
            samples = in_threads(fit, rows + noise, threads, len(noise) // 4) - reference
        else:  # at any place and strength, which the reference alone would not show
            linear = self._fit if self._method.is_linear else self._amounts.images
            bias = fit(rows + noise[:2]).mean(axis=0) - reference - linear(noise[:2]).mean(axis=0)
            samples = uncertainty.with_bias(linear(noise), bias)
        return samples * self._term.unit

    def resolution(self) -> Array:
        """By image axis, how far apart in m two dots with this scan's signal can be told apart."""
        spacing, strength = self._grid.spacing[list(self._grid.axes)], self._snr(self._rows)
        if not self._solver.exact:
            share = 1 if self._method.is_tikhonov else resolution.SHARPENING
            return share * resolution.LINEAR_DISTANCE * self._widths * spacing
        # A corrected Tikhonov fit is as sharp as its templates.
        fit = self._quick if self._method.is_tikhonov and self._debias else self._surrogate
        dots = resolution.TwoDots(self._solver, self._grid, self._voxel, max(strength[0], 1))
        return dots.least_distances(fit, self._widths * spacing)

    def _fit(self, rows: Array) -> Array:
        method = self._method
        if not self._debias:
            return method(rows)
        if method.is_linear:
            return self._linear(rows)
        if not (is_weak := self._snr(rows) < WEAK_SNR).any():
            return self._fit_strong(rows)
        images = np.empty((len(rows), *self._solver.shape), np.float32)
        explained, from_templates = self._amounts.from_templates(rows[is_weak])
        is_weak[is_weak] = explained
        images[is_weak] = from_templates
        if not is_weak.all():
            images[~is_weak] = self._fit_strong(rows[~is_weak])
        return images

    def _fit_strong(self, rows: Array) -> Array:
        method = self._method
        if not method.is_tikhonov:
            return self._with_bounded_totals(method(rows), rows)
        if method.iterations == 1:
            images = positive_part(self._linear(rows))
        else:
            images = method(rows, templates=self._amounts.templates(rows))
        return self._amounts.with_linear_totals(images, rows)

    def _with_bounded_totals(self, images: Array, rows: Array) -> Array:
        """Keep a converged fit's totals within a standard deviation of the linear estimate.

        With CG this is skipped, since it would double the time.
        """
        prior = self._method.prior
        if self._debias and prior.positivity and self._solver.exact:
            return self._amounts.within_deviation(images, rows)
        return images

    @cached_property
    def _linear(self) -> Callable[[Array], Array]:
        """The linear map from rows to Tikhonov images with unbiased amounts."""
        to_weights, shapes = self._amounts.correction()

        def fit(rows: Array) -> Array:
            images = self._tikhonov(rows)
            images += ((rows @ to_weights.T) @ shapes).reshape(images.shape)
            return images

        return self._solver.tabulated(fit) if isinstance(self._solver, DirectSolver) else fit

    @cached_property
    def _amounts(self) -> LinearAmounts:
        shape, mask = self._solver.shape, covered_mask(self._signal.sequence, self._grid)
        windows = np.multiply.outer(np.eye(int(np.prod(shape)) // mask.size), mask)
        windows = windows.reshape(-1, *shape).astype(np.float32)
        return LinearAmounts(
            self._solver, self._nu, self._envelope(), windows, self._widths, self._noise
        )

    def _envelope(self) -> Array:
        """The tracer's support: the summed images of the reference, the mean and strong frames."""
        is_plane = self._quick.prior.is_unrolled  # whose quick fit has less haze than the full one
        images = [self._quick_reference if is_plane else self.reference[None].clip(0)]
        if not self._is_single:
            spectra, clearest = self._signal.spectra, self._signal.clearest
            count = SAMPLED_FRAMES // (4 if is_large(self._grid) else 1)
            picks = np.unique(np.linspace(0, spectra.count - 1, count).astype(int))
            rows = self._term.rows(np.concatenate([spectra.read(n, n + 1) for n in picks]))
            mean = self._term.rows(clearest.values[None] * self._signal.kept)
            kept = self._signal.kept
            gain = float(np.median(self._signal.noise[kept] / clearest.noise[kept]))
            gain /= max(self._snr(gain * mean)[0] / max(self._snr(self._rows)[0], CLEAR_SNR), 1)
            rows = np.concatenate([gain * mean, rows[self._snr(rows) > WEAK_SNR]])
            images.append(in_threads(self._quick, rows, self._context.threads, 2))
        total = np.concatenate(images).sum(axis=0)
        peak = max(images[0].max(), self._nu**-0.5)
        return total * (peak / total.max()) if total.any() else total + peak

    @cached_property
    def _quick(self) -> PlugAndPlay:
        """The default fit of a long series, at this scan's noise level."""
        prior = quick_prior(self._grid, self._method.prior.has_l1_penalty)
        return PlugAndPlay(
            self._solver, prior, QUICK_TV_ITERATIONS, self._nu, 1.0, for_amounts=True
        )

    @cached_property
    def _quick_reference(self) -> Array:
        return self._quick(self._rows)

    @property
    def _surrogate(self) -> PlugAndPlay:
        """A cheaper fit with about the same errors, for estimates that repeat it many times."""
        method = self._method
        if method.prior.network is None or method.prior.is_unrolled:
            most = QUICK_TV_ITERATIONS if is_large(self._grid) else method.iterations
            return replace(method, iterations=min(method.iterations, most))
        return replace(self._quick, noise=method.noise)

    @cached_property
    def _noise(self) -> Array:
        return uncertainty.noise_draws(
            self._deviation, uncertainty.FEW_DRAWS if is_large(self._grid) else uncertainty.DRAWS
        )

    @cached_property
    def _voxel(self) -> tuple[int, ...]:
        return resolution.central_voxel(self._grid, self._signal.sequence)

    @cached_property
    def _widths(self) -> Array:
        return resolution.linear_widths(self._solver, self._rows.shape[1], self._nu, self._voxel)

    def _snr(self, rows: Array) -> Array:
        return np.sqrt(np.maximum(np.vecdot(rows, rows) - np.sum(self._deviation**2), 0))

    def _balanced_nu0(self, is_linear: bool) -> float:
        zero, norm = np.zeros((1, *self._solver.shape), np.float32), self._solver.norm
        nu = schedule.reference_nu(self._solver.bind(self._rows), zero, norm, NU_RANGE[1] * norm)
        nu *= LINEAR_VOLUME_NU if is_linear and len(self._grid.axes) == 3 else 1
        return float(np.clip(nu / norm, *NU_RANGE))

    def _iterations(self, prior: Prior, wanted: int | str = "auto") -> int:
        if prior.is_unrolled:
            return 1
        if isinstance(wanted, int):
            return wanted
        is_costly = len(self._grid.axes) == 3 or (is_large(self._grid) and not self._solver.exact)
        return (
            min(ITERATIONS[prior.name], COSTLY_ITERATIONS) if is_costly else ITERATIONS[prior.name]
        )

    def _tikhonov(self, rows: Array) -> Array:
        linear = PlugAndPlay(self._solver, Prior(None, False, np.ones(1), None), 1, self._nu, 1.0)
        return replace(linear, not_converged=partial(self._context.warn, NOT_CONVERGED))(rows)

    def _count(self, label: str, iterations: int) -> Iterable[int]:
        return self._context.track(label, range(iterations), iterations)
