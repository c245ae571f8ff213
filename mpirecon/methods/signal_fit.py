"""`data_term: signal`: fit the image to the measured spectrum, each bin weighted by its noise."""

from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.quantities import Auto
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context, log
from mpirecon.data.frames import Frames
from mpirecon.data.signal import Signal
from mpirecon.methods import schedule
from mpirecon.methods.data_term import NEGLIGIBLE, data_term
from mpirecon.methods.fit import Fit, Pictures
from mpirecon.methods.plug_and_play import PlugAndPlay
from mpirecon.methods.priors import Prior, Weights, choose_prior
from mpirecon.methods.resolution import resolution
from mpirecon.models.model import Model
from mpirecon.numerics.data_steps import DataSolver, DirectSolver
from mpirecon.numerics.threads import stack_size
from mpirecon.physics.grid import Grid

# Of ADMM, by denoiser. The bundled network is trained for so many, and cheaper steps need more.
ITERATIONS = {"bundled": 8, "tv": 200} | dict.fromkeys(["drunet", "custom"], 30)
MOST_ITERATIONS = 70  # by default, where a step is costly or there is no denoiser
SHORT_SERIES = 16  # frames, each of which can still be given the time of a single image
QUICK_STACKS = 4  # a quick fit has so few work arrays that this many stacks stay in the cache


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
    """ρ = argmin |(model ρ − spectrum) / noise|² + prior(ρ), for each frame.

    ν is chosen on the signal's reference frame. is_wide: as in `PlugAndPlay`.
    """
    solver, rows_of, unit = data_term(signal, model, noise, grid, settings, context)
    rows, frames = rows_of(signal.reference[None]), signal.spectra.count
    nu0, peak, deviation = _regularisation(solver, rows, settings.nu0)
    nu = nu0 * solver.norm
    if isinstance(solver, DirectSolver):
        solver.drop_below(NEGLIGIBLE * nu)

    def method_for(settings: Deconvolve, frames: int) -> PlugAndPlay:
        is_unrolled = (
            (settings.iterations == 1 or (settings.iterations == "auto" and frames > SHORT_SERIES))
            and settings.denoiser in ("auto", "bundled")
            and settings.positivity
            and len(grid.axes) == 2
            and not (is_wide or context.denoiser)
        )
        prior = choose_prior(settings, grid, 1 if is_unrolled else frames, weights, context)
        iterations = _iterations(prior, solver, 1 if is_unrolled else settings.iterations)
        return PlugAndPlay(solver, prior, iterations, nu, np.sqrt(nu) * peak, is_wide, is_unrolled)

    method = method_for(settings, frames)
    if method.is_unrolled and settings.iterations == "auto":
        log.info(
            "A series this long gets the quick fit. For sharper images, at several times the "
            "time, set deconvolve.iterations=8."
        )
    is_quick = method.is_unrolled or method.is_tikhonov
    debias = not settings.is_linear if settings.debias == "auto" else settings.debias
    # A quick fit's error would pass for the model's, so the reference gets the default one.
    full = method_for(Deconvolve(), 1) if is_quick and (debias or settings.positivity) else method
    reference = full(rows, count=lambda n: context.track("Deconvolving", range(n), n))

    def pictures(spectra: Array, guess: Array | None = None) -> Array:
        return method(rows_of(spectra), guess) if frames > 1 or is_quick else reference

    # Conjugate gradients gain nothing from a stack of frames.
    per_task = (
        stack_size(reference.size // (QUICK_STACKS if is_quick else 1)) if solver.exact else 1
    )
    blur = peak**-2 if settings.nu0 == "auto" else nu  # which in noise is beyond the largest ν
    return Fit(
        Frames(frames, solver.shape, lambda *span: pictures(signal.spectra.read(*span)) * unit),
        reference[0] * unit,
        grid,
        replace(
            settings,
            denoiser=method.prior.name,
            nu0=nu0,
            solver="direct" if solver.exact else "cg",
            iterations=method.iterations,
            debias=debias,
        ),
        deviation,
        resolution(method, blur, rows.size, grid, signal.sequence),
        Pictures(pictures, unit, per_task),
    )


def _regularisation(
    solver: DataSolver, rows: Array, given: float | Auto
) -> tuple[float, float, float | None]:
    """Of one frame: ν₀ = ν / |A|², its Tikhonov image's peak, and ν₀'s deviation if `auto`."""
    nu0 = float(schedule.balanced_nu(solver, rows)[0]) / solver.norm if given == "auto" else given
    zero, nu = np.zeros((1, *solver.shape), np.float32), np.array([nu0 * solver.norm])
    peak = float(schedule.peak_of(solver.bind(rows)(zero, nu))[0])
    if given != "auto":
        return nu0, peak, None
    noise = np.random.default_rng(0).standard_normal(rows.shape) / np.sqrt(2)
    return nu0, peak, nu0 * 2 * float(solver.bind(noise)(zero, nu).std()) / peak


def _iterations(prior: Prior, solver: DataSolver, given: int | Auto) -> int:
    if prior.name is None and not prior.positivity:
        return 1
    usual = ITERATIONS.get(prior.name, MOST_ITERATIONS)
    if len(prior.spacing) == 3 or not solver.exact:
        usual = min(usual, MOST_ITERATIONS)
    return usual if given == "auto" else given
