"""The deconvolution stage on a finished image, such as an x-space scanner's own.

image = kernel ∗ ρ + baseline + noise, with ρ ≥ 0. The baseline is whatever the scanner has lost
with the drive's fundamental: a constant, an offset of each line, or all that varies slowly.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy import fft, interpolate, ndimage

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.data.findings import Findings
from mpirecon.data.image import SAMPLE_IRON, Image
from mpirecon.errors import ScanError
from mpirecon.methods.priors import Weights, choose_prior
from mpirecon.methods.three_stage.deconvolve import TV_WEIGHT
from mpirecon.models.grids import widened
from mpirecon.numerics.convolution import Convolution
from mpirecon.numerics.data_steps import NormalEquationsSolver
from mpirecon.numerics.operator import Diagonal, Kronecker, per_frame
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
ITERATIONS, ROUGH_ITERATIONS, CG_STEPS, TV_ITERATIONS = 40, 25, 4, 10
SEARCH_VOXELS, SEARCH_WIDTHS = 10_000, 9  # to which an image is binned, and how many are tried
TIE = 0.02  # of the misfit; widths that fit this nearly as well as the best are averaged
SEARCH_PRICE = 0.88  # a higher one favours wide kernels; unbiased on simulated planes
WIDEST = 1 / 16  # of the image's side; the tails of a wider kernel would pass for a baseline
MAD = 0.6745  # the median magnitude of a standard normal number


def trace_kernel(width: Array) -> Kernel:
    """The paper's trace kernel for the widths H_sat/G, (3,) m."""

    def kernel(lags: Grid) -> Array:
        entries = langevin.kernel((lags.points() / width).T)
        return np.asarray(sum(entries[axis, axis] for axis in lags.axes)).reshape(lags.size)

    return kernel


def measured_kernel(point: Image) -> Kernel:
    """The mean frame of a point's image, about the middle of its peak and above its border."""
    own, values = point.grid, point.stacks.all().mean(axis=(0, 4))
    border = np.concatenate([values.take([0, -1], axis).ravel() for axis in own.axes])
    values = values - np.median(border)
    top = (values - values.max() / 2).clip(0).ravel().astype(float) + 1e-300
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
        self._solver = NormalEquationsSolver(self._operator, 1e-6, CG_STEPS, lambda _: None)
        self._band = np.flatnonzero((grid.shape >= 1.5 * modes.T).T.all(axis=0) & modes.all(axis=0))
        point = np.zeros((1, *self.grid.shape), np.float32)
        point[0][tuple(n // 2 for n in self.grid.shape)] = 1
        overlap = self._operator.adjoint(self._operator.forward(point))
        self._column = float(np.sqrt(overlap.max()))  # the norm of a voxel's data
        self._nu = PENALTY * float(abs(fft.fftn(overlap)).max())
        self._alike = float((overlap > overlap.max() / 2).sum())  # voxels that are hard to part

    def white_noise(self, images: Array) -> Array:
        """The noise (F,) of a voxel, from the coarser two thirds of the modes along each axis."""
        data = self._weighting.forward(images.reshape(len(images), -1))
        least = KERNEL_ERROR * abs(self._matched(data)).max(axis=1) + 1e-12
        return np.maximum(np.median(abs(data[:, self._band]), axis=1) / MAD, least)

    def noise(self, images: Array) -> Array:
        """The white noise (F,) that hides a source as much as correlated noise and misfit do."""
        left = self.rough_residual(images, white := self.white_noise(images))
        return np.maximum(np.median(abs(self._matched(left)), axis=1) / MAD, white)

    def rough_residual(self, images: Array, noise: Array) -> Array:
        """What a quick fit at twice the price leaves of the weighted data, (F, voxels)."""
        fitted = self._operator.forward(
            self.fit(images, 2 * noise, positive_part, range(ROUGH_ITERATIONS))
        )
        return self._weighting.forward(images.reshape(len(images), -1)) - fitted

    def fit(self, images: Array, noise: Array, denoise: Denoiser, steps: Iterable[int]) -> Array:
        """Return images (F, *self.grid.shape).

        An even layer of tracer looks like a baseline, so tracer has a price, without which a haze
        would fill the image. The price falls where there is much tracer, so that amounts are kept.
        """
        step = self._solver.bind(self._weighting.forward(images.reshape(len(images), -1)))
        nearby = np.zeros((len(images), *self.grid.shape), np.float32)
        nu, price = np.full(len(images), self._nu, np.float32), per_frame(PRICE * noise, nearby)
        admm, reach = Admm(step, nearby.copy(), nu), self._alike ** (1 / len(self.grid.axes)) / 4

        def priced(fitted: Array, sigma: Array) -> Array:
            smooth = ndimage.gaussian_filter(admm.image, reach, axes=range(1, fitted.ndim))
            nearby[:] += (smooth * self._alike * self._column - nearby) / MEMORY
            return denoise(
                fitted - price * self._column / self._nu / (1 + nearby / (CHEAP * price)), sigma
            )

        for _ in steps:
            admm.iterate(nu, priced, noise / np.sqrt(nu), relaxation=1.5)
        return admm.image

    def _matched(self, data: Array) -> Array:
        """The data's part along each voxel's own, (F, voxels)."""
        return self._operator.adjoint(data).reshape(len(data), -1) / self._column


def likeliest_width(image: Image, padding: float, context: Context) -> float:
    """The trace kernel's width in m with which a sparse, positive image fits the mean frame best.

    A narrower kernel needs tracer in the tails, which has its price. A wider one misses edges.
    """
    own, volume = image.grid, image.stacks.all().mean(axis=(0, 4), dtype=float)
    factor = max((own.voxels / SEARCH_VOXELS) ** (1 / len(own.axes)), 1)
    grid = replace(
        own, size=np.maximum(np.ceil(own.size / factor), np.minimum(own.size, 2)).astype(int)
    )
    binned = fft.idctn(fft.dctn(volume), s=grid.size.tolist()).reshape(1, *grid.shape)
    binned = (binned / (abs(binned).max() or 1)).astype(np.float32)
    widths = np.geomspace(
        grid.spacing[list(grid.axes)].min() / 4, WIDEST * grid.fov.max(), SEARCH_WIDTHS
    )
    blurs = [Blur(trace_kernel(np.full(3, width)), grid, padding) for width in widths]
    middling = blurs[len(blurs) // 2]  # whose misfit is partly the wrong width's, so half counts
    noise = SEARCH_PRICE * np.sqrt(middling.white_noise(binned) * middling.noise(binned))
    tracked = context.track("Estimating the width", blurs, len(blurs))
    misfits = np.array([np.sum(blur.rough_residual(binned, noise) ** 2) for blur in tracked])
    if not 0 < misfits.argmin() < len(widths) - 1:
        context.warn("The image does not tell the kernel's width. Give --width, or --psf.")
    between = np.linspace(np.log(widths[0]), np.log(widths[-1]), 100)
    curve = interpolate.CubicSpline(np.log(widths), np.log(misfits + 1e-30))(between)
    return float(np.exp(np.average(between, weights=np.exp((curve.min() - curve) / TIE))))


def sharpened(
    image: Image, kernel: Kernel, settings: Deconvolve, weights: Weights | None, context: Context
) -> Image:
    """Deconvolve each frame and tracer. The result has the image's grid and unit."""
    grid, blur = image.grid, Blur(kernel, image.grid, settings.padding)
    denoiser = "tv" if settings.denoiser == "auto" else settings.denoiser  # it keeps amounts best
    chosen = replace(settings, denoiser=denoiser, positivity=True)
    prior = choose_prior(chosen, blur.grid, image.frames.count, weights, context)
    iterations = ITERATIONS if settings.iterations == "auto" else settings.iterations
    strength = 1.0 if settings.nu0 == "auto" else settings.nu0

    def solve(stacks: Array) -> Array:
        images = np.moveaxis(stacks, 4, 1).reshape(-1, *grid.shape)
        scale = per_frame(abs(images).reshape(len(images), -1).max(axis=1).clip(1e-30), images)
        images, denoise = (
            (images / scale).astype(np.float32),
            prior.denoiser(TV_WEIGHT, TV_ITERATIONS),
        )
        steps = context.track("Deconvolving", range(iterations), iterations)
        fitted = blur.fit(
            images, blur.noise(images), lambda x, sigma: denoise(x, strength * sigma), steps
        )
        fitted = (fitted[:, *blur.grid.window(grid)] * scale).reshape(len(stacks), -1, *grid.size)
        return np.moveaxis(fitted, 1, 4).reshape(-1, *image.frames.shape)

    used = {"denoiser": denoiser, "nu0": strength, "iterations": iterations}
    lasting = {
        k: v for k, v in image.findings.diagnostics.items() if k in (SAMPLE_IRON, "simulated")
    }
    findings = Findings({f"deconvolve.{key}": value for key, value in used.items()}, {}, lasting)
    frames = image.stacks.map(solve, image.frames.shape)
    return Image(frames, grid, image.timing, image.unit, findings, image.names)
