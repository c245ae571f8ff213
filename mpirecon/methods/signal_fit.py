"""`data_term: signal`: fit the image to the measured spectrum, each bin weighted by its noise."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.data.frames import Frames
from mpirecon.data.signal import Signal
from mpirecon.methods import resolution, schedule
from mpirecon.methods.data_term import DataTerm, data_term, is_large
from mpirecon.methods.fit import Fit, Guide, Settled
from mpirecon.methods.plug_and_play import PlugAndPlay
from mpirecon.methods.priors import Prior, Weights, choose_prior, quick_prior
from mpirecon.models.model import Model
from mpirecon.numerics.data_steps import DirectSolver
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
CLEAR_SNR = 300.0  # the norm of a frame's signal over the noise of a row, from which shapes show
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
        fit.resolution,
        guided=fit.guided,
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
        noise_energy = np.sum((np.where(weights, signal.noise.flat[term.bins], 0) * weights) ** 2)
        self._snr = float(np.sqrt(max(np.sum(self._rows**2, dtype=float) - noise_energy, 1)))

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
        # Such a fit is drawn towards the scene, and is then about as sharp as the quick one.
        self._is_drawn = self._method.is_tikhonov and self._debias
        if isinstance(self._solver, DirectSolver):
            way = "tikhonov" if self._is_drawn else "unrolled" if prior.is_unrolled else "full"
            self._solver.drop_below(NEGLIGIBLE[way] * self._nu)
        self.nu0_deviation = None
        if settings.nu0 == "auto":
            noise = np.random.default_rng(0).normal(0, 0.5**0.5, self._rows.shape)
            self.nu0_deviation = nu0 * 2 * float(self._tikhonov(noise).std()) / peak
        self.settled = Settled(prior.name, nu0, term.kind, self._method.iterations)

    def frames(self) -> Frames:
        """The picture of each frame, without regard to the measurement."""
        spectra, unit = self._signal.spectra, self._term.unit
        return Frames(
            spectra.count,
            self._solver.shape,
            lambda *span: self._pictures(spectra.read(*span)) * unit,
        )

    def guided(self, guide: Guide) -> Frames:
        """Each frame's flat image, made to agree with the measurement, and then its data."""
        unit, is_signed = self._term.unit, not self._method.prior.positivity

        def fit(spectra: Array) -> Array:
            data, picture = guide.project(spectra), partial(self._pictures, spectra)
            images = guide.images(data, picture, unit, is_signed) if self._debias else picture()
            return np.hstack([images.reshape(len(data), -1) * unit, data])

        spectra, threads = self._signal.spectra, self._context.threads
        is_quick = self._method.is_tikhonov or self._method.prior.is_unrolled
        voxels = int(np.prod(self._solver.shape))
        stack = (QUICK_VOXELS if is_quick else FULL_VOXELS) * self._solver.exact
        per_task = 2 ** int(np.log2(max(stack / voxels, 1)))
        if len(replace(spectra, shape=self._solver.shape).starts) >= 2 * threads:
            spectra, threads = spectra.shared(threads), 1
        values = voxels + guide.project(self._signal.reference[None]).shape[1]
        return spectra.map(lambda chunk: in_threads(fit, chunk, threads, per_task), (values,))

    def _pictures(self, spectra: Array, guess: Array | None = None) -> Array:
        """From (F, P, C, K) to (F, *shape). A Tikhonov fit is drawn towards the images `guess`."""
        method = self._method
        if self._is_single and not (method.is_tikhonov or method.prior.is_unrolled):
            return self.reference[None]
        return method(self._term.rows(spectra), guess=guess)

    @cached_property
    def reference(self) -> Array:
        """The reference frame's converged image: a quick fit's error would pass for the model's."""
        method = self._method
        if self._is_drawn:
            image, nu = self._quick(self._rows), np.array([self._nu])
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
        return bool(is_visible and self._snr > CLEAR_SNR)

    def resolution(self) -> Array:
        """By image axis, how far apart in m two dots with this scan's signal can be told apart."""
        method, voxel = self._method, resolution.central_voxel(self._grid, self._signal.sequence)
        widths = resolution.linear_widths(self._solver, self._rows.shape[1], self._nu, voxel)
        widths *= self._grid.spacing[list(self._grid.axes)]
        if not self._solver.exact:
            share = 1 if method.is_tikhonov else resolution.SHARPENING
            return share * resolution.LINEAR_DISTANCE * widths
        if self._is_drawn:
            method = self._quick
        elif method.prior.network:  # a cheaper fit with about the same errors
            method = (
                method if method.prior.is_unrolled else replace(self._quick, noise=method.noise)
            )
        elif is_large(self._grid):
            method = replace(method, iterations=min(method.iterations, QUICK_TV_ITERATIONS))
        dots = resolution.TwoDots(self._solver, self._grid, voxel, self._snr)
        return dots.least_distances(method, widths)

    @cached_property
    def _quick(self) -> PlugAndPlay:
        """The default fit of a long series, at this scan's noise level."""
        prior = quick_prior(self._grid, self._method.prior.has_l1_penalty)
        return PlugAndPlay(
            self._solver, prior, QUICK_TV_ITERATIONS, self._nu, 1.0, for_amounts=True
        )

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
