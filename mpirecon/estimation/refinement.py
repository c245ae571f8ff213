"""Completing a point sample's tracer with the scan of the object.

One place says little about how a fluid's anisotropy grows with the static field. That hardly
matters while the barrier is low. Otherwise the object, which covers many places, must tell.
"""

from dataclasses import replace

import numpy as np

from mpirecon.data.estimates import ReceiveChain
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.estimation.blind_mixture import STIFFNESS, Mixture
from mpirecon.estimation.kinds import local_barrier, neel_kind
from mpirecon.estimation.mixture_search import MixtureSearch, Price
from mpirecon.estimation.survey import Survey
from mpirecon.physics.particles import Species, Tracer

HIGH_BARRIER = 3.0
EXPONENT_CHANGES = (-0.6, -0.25, -0.1, 0.1, 0.25, 0.6)
BETTER = 0.9  # the share of χ² that the refined tracer must get below


def open_kinds(known: TracerCalibration) -> list[Species]:
    """Those whose behaviour away from the point sample's place is uncertain, and matters."""
    return [
        kind
        for kind in known.tracer.species
        if known.static_field
        and kind.relaxation == "neel"
        and kind.easy_axis is None
        and local_barrier(kind, known.tracer.material, known.static_field) > HIGH_BARRIER
    ]


def refined(survey: Survey, known: TracerCalibration, chain: ReceiveChain) -> Mixture | None:
    """With exponents that fit the scan, and as sharp as before. None if that gains little."""
    material, field, own = known.tracer.material, known.static_field, known.tracer.species
    variants = [
        neel_kind(kind.diameter, local_barrier(kind, material, field), exponent, material, field)
        for kind in open_kinds(known)
        for exponent in np.unique(
            np.clip(kind.exponent + np.array(EXPONENT_CHANGES), 0, 3)
        ).tolist()
    ]
    search = MixtureSearch(survey, [*(replace(k, share=1.0) for k in own), *variants], ())
    start = search.trial(np.array([kind.share for kind in own] + [0] * len(variants)), chain)
    found = search.descend(start, Price(0, search.sharpness(start.shares)[0], STIFFNESS), 12)
    if found.sources.cost > BETTER * start.sources.cost:
        return None
    tracer = Tracer(search.mixture(found.shares), material)
    return Mixture(tracer, chain, found.sources, found.sources.risk)
