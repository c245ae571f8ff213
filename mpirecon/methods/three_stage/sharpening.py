"""The deconvolution stage on a finished image, such as an x-space scanner's own.

image = kernel ∗ ρ + baseline + noise, with ρ ≥ 0. The baseline is whatever the scanner has lost
with the drive's fundamental: a constant, an offset of each line, or all that varies slowly.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, interpolate, ndimage

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.data.findings import Findings
from mpirecon.data.image import SAMPLE_IRON, Image
from mpirecon.errors import ScanError
from mpirecon.methods.priors import Weights, choose_prior
from mpirecon.methods.schedule import peak_of
from mpirecon.methods.three_stage.deconvolve import TV_WEIGHT
from mpirecon.models.grids import widened
from mpirecon.numerics.convolution import Convolution
from mpirecon.numerics.data_steps import NormalEquationsSolver
from mpirecon.numerics.operator import TINY, Diagonal, Kronecker, per_frame
from mpirecon.numerics.resampling import resampled
from mpirecon.numerics.splitting import Admm, Denoiser, positive_part
from mpirecon.physics import langevin
from mpirecon.physics.grid import Grid

Kernel = Callable[[Grid], Array]
"""The image of a point at the origin, on a grid of displacements: (nx, ny, nz), at any scale."""

BASELINE_MODES = 3  # half waves across the image; slower variations count less
LINE_WEIGHT = 0.03  # of the mean along a line, which an x-space image may have lost
PRICE = 3  # deviations of the noise that a source must explain to pay for itself
CHEAP = 7  # prices' worth of tracer nearby, at which the price has fallen to half
MEMORY = 7  # iterations over which that tracer is averaged, or the price would oscillate
KERNEL_ERROR = 0.003  # of the strongest source: the least noise, since no kernel is exact
PENALTY = 0.01  # ν of the splitting over |A|²
ITERATIONS, ROUGH_ITERATIONS, CG_STEPS, TV_ITERATIONS = 40, 25, 4, 3
SEARCH_VOXELS, SEARCH_WIDTHS = 10_000, 9  # to which an image is binned, and how many are tried
TIE = 0.02  # of the misfit; widths that fit this nearly as well as the best are averaged
SEARCH_PRICE = 0.88  # a higher one favours wide kernels; unbiased on simulated planes
WIDEST = 1 / 16  # of the image's side; the tails of a wider kernel would pass for a baseline
MAD = 0.6745  # the median magnitude of a standard normal number


def trace_kernel(width: Array, lags: Grid) -> Array:
    """The paper's trace kernel for the widths H_sat/G, (3,) m. With `width` bound, a `Kernel`."""
    entries = langevin.kernel((lags.points() / width).T)
    return np.asarray(sum(entries[axis, axis] for axis in lags.axes)).reshape(lags.size)


def measured_kernel(point: Image) -> Kernel:
    """The mean frame of a point's image, about the middle of its peak and above its border."""
    own, values = point.grid, point.stacks.all().mean(axis=(0, -1))
    border = np.concatenate([values.take([0, -1], axis).ravel() for axis in own.axes])
    values = values - np.median(border)
    top = (values - values.max() / 2).clip(0).ravel().astype(float) + TINY
    centred = Grid(own.size, own.fov, own.centre - np.average(own.points(), 0, top), own.axes)
    return lambda lags: resampled(values, centred, lags)


class Blur:
    """Deconvolves images (F, *grid.shape) whose values are near 1.

    The unknown is `padding` % wider. The kernel is scaled so that a point in the middle keeps its
    sum over `grid`. Data and model are compared as cosine modes, weighted against the baseline.
    """

    def __init__(self, kernel: Kernel, grid: Grid, padding: float) -> None:
        self.grid = grid.fitted_to(widened(grid.box, padding))
        size = grid.size + self.grid.size - 1
        lags = Grid(size, size * grid.spacing, np.zeros(3), grid.axes)
        values = kernel(lags).reshape(lags.shape).astype(np.float32)
        if not (total := values[lags.window(replace(grid, centre=lags.centre))].sum()) > 0:
            raise ScanError(
                "the image given as --psf shows no point above its border; give another"
            )
        modes = np.indices(grid.shape)
        squares = (modes**2).sum(axis=0)
        weights = squares / (squares + BASELINE_MODES**2) * np.where(modes.all(0), 1, LINE_WEIGHT)
        cosines = [fft.dct(np.eye(n, dtype=np.float32), axis=0, norm="ortho") for n in grid.shape]
        self._weighting = Diagonal(weights.ravel().astype(np.float32)) @ Kronecker(
            cosines, (grid.voxels,)
        )
        self._operator = self._weighting @ Convolution(values[None] / total, self.grid.shape)
        self._solver = NormalEquationsSolver(self._operator, 0, CG_STEPS, lambda _: None)
        self._band = np.flatnonzero((grid.shape >= 1.5 * modes.T).T.all(axis=0) & modes.all(axis=0))
        point = np.zeros((1, *self.grid.shape), np.float32)
        point[0][tuple(n // 2 for n in self.grid.shape)] = 1
        overlap = self._operator.adjoint(self._operator.forward(point))
        self._column = float(np.sqrt(overlap.max()))  # the norm of a voxel's data
        self._nu = PENALTY * float(abs(fft.fftn(overlap)).max())
        self._alike = float((overlap > overlap.max() / 2).sum())  # voxels that are hard to part

    def data(self, images: Array) -> Array:
        """The weighted modes (F, voxels) of `images`."""
        return self._weighting.forward(images.reshape(len(images), -1).astype(np.float32))

    def white_noise(self, data: Array) -> Array:
        """The noise (F,) of a voxel, from the coarser two thirds of the modes along each axis."""
        least = KERNEL_ERROR * abs(self._matched(data)).max(axis=1) + TINY
        return np.maximum(np.median(abs(data[:, self._band]), axis=1) / MAD, least)

    def noise(self, data: Array) -> Array:
        """The white noise (F,) that hides a source as much as correlated noise and misfit do."""
        left = self.rough_residual(data, white := self.white_noise(data))
        return np.maximum(np.median(abs(self._matched(left)), axis=1) / MAD, white)

    def rough_residual(self, data: Array, noise: Array) -> Array:
        """What a quick fit at twice the price leaves of the `data`."""
        image = self.fit(data, 2 * noise, positive_part, range(ROUGH_ITERATIONS))
        return data - self._operator.forward(image)

    def fit(self, data: Array, noise: Array, denoise: Denoiser, steps: Iterable[int]) -> Array:
        """Return images (F, *self.grid.shape).

        An even layer of tracer looks like a baseline, so tracer has a price, without which a haze
        would fill the image. The price falls where there is much tracer, so that amounts are kept.
        """
        nearby = np.zeros((len(data), *self.grid.shape), np.float32)
        nu, price = np.full(len(data), self._nu, np.float32), per_frame(PRICE * noise, nearby)
        admm = Admm(self._solver.bind(data), nearby.copy(), nu)
        reach = self._alike ** (1 / len(self.grid.axes)) / 4

        def priced(fitted: Array, sigma: Array) -> Array:
            smooth = ndimage.gaussian_filter(admm.image, reach, axes=range(1, fitted.ndim))
            nearby[:] += (smooth * self._alike * self._column - nearby) / MEMORY
            return denoise(
                fitted - price * self._column / self._nu / (1 + nearby / (CHEAP * price)), sigma
            )

        return admm.run(steps, nu, priced, noise / np.sqrt(nu))

    def _matched(self, data: Array) -> Array:
        """The data's part along each voxel's own, (F, voxels)."""
        return self._operator.adjoint(data).reshape(len(data), -1) / self._column


def likeliest_width(image: Image, padding: float, context: Context) -> float:
    """The trace kernel's width in m with which a sparse, positive image fits the mean frame best.

    A narrower kernel needs tracer in the tails, which has its price. A wider one misses edges.
    """
    own, volume = image.grid, image.stacks.all().mean(axis=(0, -1), dtype=float)
    factor = max((own.voxels / SEARCH_VOXELS) ** (1 / len(own.axes)), 1)
    grid = replace(
        own, size=np.maximum(np.ceil(own.size / factor), np.minimum(own.size, 2)).astype(int)
    )
    binned = fft.idctn(fft.dctn(volume), s=grid.size.tolist()).reshape(1, *grid.shape)
    widths = np.geomspace(
        grid.spacing[list(grid.axes)].min() / 4, WIDEST * grid.fov.max(), SEARCH_WIDTHS
    )
    blurs = [Blur(partial(trace_kernel, np.full(3, width)), grid, padding) for width in widths]
    middling = blurs[len(blurs) // 2]  # whose misfit is partly the wrong width's, so half counts
    data = middling.data(binned / peak_of(binned))
    noise = SEARCH_PRICE * np.sqrt(middling.white_noise(data) * middling.noise(data))
    tracked = context.track("Estimating the width", blurs, len(blurs))
    misfits = np.array([np.sum(blur.rough_residual(data, noise) ** 2) for blur in tracked])
    if not 0 < misfits.argmin() < len(widths) - 1:
        context.warn(
            "The kernel's width cannot be estimated from this image. Give --width or --psf."
        )
    between = np.linspace(np.log(widths[0]), np.log(widths[-1]), len(widths) ** 2)
    curve = interpolate.CubicSpline(np.log(widths), np.log(misfits + TINY))(between)
    return float(np.exp(np.average(between, weights=np.exp((curve.min() - curve) / TIE))))


def sharpened(
    image: Image, kernel: Kernel, settings: Deconvolve, weights: Weights | None, context: Context
) -> Image:
    """Deconvolve each frame and tracer. The result has the image's grid and unit."""
    grid, blur = image.grid, Blur(kernel, image.grid, settings.padding)
    settled: dict[str, Any] = {
        "denoiser": "tv" if settings.denoiser == "auto" else settings.denoiser,  # best for amounts
        "nu0": 1.0 if settings.nu0 == "auto" else settings.nu0,
        "iterations": ITERATIONS if settings.iterations == "auto" else settings.iterations,
    }
    prior = choose_prior(
        replace(settings, **settled, positivity=True),
        blur.grid,
        image.frames.count,
        weights,
        context,
    )

    def solve(stacks: Array) -> Array:
        images = np.moveaxis(stacks, -1, 1).reshape(-1, *grid.shape)
        scale = per_frame(peak_of(images), images).astype(np.float32)
        data, denoise = blur.data(images / scale), prior.denoiser(TV_WEIGHT, TV_ITERATIONS)
        steps = context.track("Deconvolving", range(settled["iterations"]), settled["iterations"])
        fitted = blur.fit(
            data, blur.noise(data), lambda x, sigma: denoise(x, settled["nu0"] * sigma), steps
        )
        fitted = (fitted[:, *blur.grid.window(grid)] * scale).reshape(len(stacks), -1, *grid.size)
        return np.moveaxis(fitted, 1, -1).reshape(-1, *image.frames.shape)

    findings = Findings(
        {f"deconvolve.{key}": value for key, value in settled.items()},
        diagnostics={
            k: v for k, v in image.findings.diagnostics.items() if k in (SAMPLE_IRON, "simulated")
        },
    )
    return Image(
        image.stacks.map(solve, image.frames.shape),
        grid,
        image.timing,
        image.unit,
        findings,
        image.names,
    )
