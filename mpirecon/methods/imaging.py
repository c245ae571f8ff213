"""The deconvolution stage: from the core response, or the signal behind it, to the image."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.model import Config
from mpirecon.context import Context, log
from mpirecon.data.signal import CoreResponse, Findings, Image, Signal
from mpirecon.errors import ScanError
from mpirecon.methods.priors import choose_prior
from mpirecon.methods.signal_fit import SignalFit
from mpirecon.methods.three_stage.deconvolve import KernelFit
from mpirecon.models.grids import image_grid, unknown_grid
from mpirecon.physics.grid import Grid

Weights = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """`reference()` gives the image of the signal's reference before cropping, on `unknown`."""

    image: Image
    unknown: Grid
    reference: Callable[[], Array]


def deconvolve(
    source: CoreResponse | Signal,
    config: Config,
    context: Context,
    drunet_weights: Weights | None = None,
) -> Deconvolution:
    """`data_term: signal` needs no core response, so `source` may then be the adapted signal."""
    signal = source.signal if isinstance(source, CoreResponse) else source
    grid = (
        source.image_grid
        if isinstance(source, CoreResponse)
        else image_grid(signal.sequence, config)
    )
    unknown = unknown_grid(signal.sequence, grid, config.deconvolve.padding_percent)
    prior = choose_prior(config.deconvolve, unknown, signal.spectra.count, drunet_weights, context)
    fit: SignalFit | KernelFit
    if config.deconvolve.data_term == "signal":
        fit, data, reference = (
            SignalFit(signal, unknown, prior, config, context),
            signal.spectra,
            signal.reference,
        )
    elif isinstance(source, CoreResponse):
        fit, data, reference = (
            KernelFit(source, unknown, prior, config, context),
            source.entries,
            source.reference,
        )
    else:
        raise ValueError("this data term needs the core response")
    factor = config.output.iron_factor

    def finish(images: Array) -> Array:
        images = images[(slice(None), *unknown.window(grid))] * (factor or 1)
        if not (abs(images) < np.finfo(np.float32).max).all():
            raise ScanError(
                "the image overflows; check the data's scale, the gains and output.iron_factor"
            )
        return images.astype(np.float32).reshape(-1, *grid.size)

    nu0, deviation = (
        part.get("deconvolve.nu0") for part in (fit.findings.resolved, fit.findings.uncertainty)
    )
    log.info(
        "Deconvolution: denoiser %s, nu0 %.3g%s",
        prior.name or "none",
        nu0,
        f" ± {deviation:.2g}" if deviation else "",
    )
    uncropped = data.map(fit, unknown.shape)
    axes = list(grid.axes)
    geometry = {"size": grid.size, "fov": grid.fov, "center": grid.centre}
    findings = Findings({f"grid.{key}": value[axes].tolist() for key, value in geometry.items()})
    image = Image(
        uncropped.map(finish, tuple(grid.size.tolist())),
        grid,
        signal.timing,
        "mol(Fe)/L" if factor else f"{signal.unit} s/m^3".replace("/s s/", "/"),
        source.findings | findings | Findings({"deconvolve.denoiser": prior.name}) | fit.findings,
    )
    return Deconvolution(
        image, unknown, lambda: (uncropped.all() if data.count == 1 else fit(reference[None]))[0]
    )
