"""Made-up tracers whose values are drawn from ranges; docs/simulation.md lists those."""

from dataclasses import replace

import numpy as np

from mpirecon.config.simulation import FAMILIES
from mpirecon.physics.particles import Species, Tracer
from mpirecon.simulation.faults import generator

SIZE_CLASSES = {"debye": 5, "neel": 3, "brown": 2}  # fewer where a class takes longer


def random_tracer(seed: int, number: int = 0, family: str = "any") -> Tracer:
    """Draw tracer `number` of a scan. Five seeds in a row give each family once."""
    rng = generator(seed, f"tracer {number}")
    family = FAMILIES[(seed + number) % len(FAMILIES)] if family == "any" else family
    core, width = Species(rng.uniform(17e-9, 23e-9)), rng.uniform(0.05, 0.15)
    small = Species(rng.uniform(9e-9, 13e-9), rng.uniform(0, 0.5))
    if family == "debye":
        core = replace(core, tau=rng.uniform(0.3e-6, 3e-6))
    elif family == "brown":
        core = replace(core, relaxation="brown", tau=rng.uniform(2e-6, 8e-6))
    elif family == "neel":
        anisotropy, exponent = rng.uniform(600, 2000), rng.uniform(0.8, 2.2)
        core = replace(core, relaxation="neel", anisotropy=anisotropy, exponent=exponent)
    else:
        alignment = rng.uniform(0.3, 1) if family == "fluid" else 0.0
        anisotropy = rng.uniform(1500, 4500)
        core = replace(core, relaxation="neel", anisotropy=anisotropy, alignment=alignment)
    return Tracer((*_log_normal(replace(core, share=1 - small.share), width), small))


def _log_normal(median: Species, width: float) -> list[Species]:
    """Split a species into Gauss-Hermite size classes, with τ proportional to the volume."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(SIZE_CLASSES[median.relaxation])
    sizes, shares = np.exp(width * nodes), median.share * weights / weights.sum()
    return [
        replace(median, diameter=median.diameter * size, share=share, tau=median.tau * size**3)
        for size, share in zip(sizes.tolist(), shares.tolist(), strict=True)
    ]
