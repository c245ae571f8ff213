"""Completing the tracer of one sample with the scan of the object.

One position says little about how a fluid's anisotropy grows with the static field. That hardly
matters while the barrier is low. Otherwise the object, which covers many positions, must tell.
"""

from dataclasses import replace

import numpy as np

from mpirecon.calibration.objects.coarse_view import CoarseView
from mpirecon.calibration.objects.search import Belief, Latitude, ObjectFit, cached, climb
from mpirecon.calibration.objects.term import ObjectTerm
from mpirecon.calibration.posterior import FREE_SHARES, SharePrior
from mpirecon.calibration.starts import is_strong
from mpirecon.context import Context, log
from mpirecon.data.signal import Signal, Spectrum
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.models.calibrated import stored_chain
from mpirecon.physics.particles import REFERENCE_FIELD, Tracer
from mpirecon.physics.receive_chain import ReceiveChain

HIGH_BARRIER = 3.0  # k_B·T, from which a particle remembers its past
LEAST_SHARE = 0.1  # of such particles, below which the search is not worth its time
EXPONENT_CHANGES = np.outer([-1, 1], [0.1, 0.25, 0.6]).ravel()
MOST_VARIED = 4  # species
BETTER = 0.9  # the share of χ² that the completed tracer must get below


def completed(
    known: TracerCalibration, signal: Signal, spectrum: Spectrum, context: Context
) -> TracerCalibration:
    """With exponents that fit the scan, or `known`, if that gains little.

    spectrum: the scan's clearest, divided by the receive chain.
    """
    own, material, sequence = known.tracer.species, known.tracer.material, signal.sequence
    field = known.static_field / REFERENCE_FIELD
    varied = [
        each
        for each in sorted(own, key=lambda each: -each.share)
        if each.relaxation == "neel" and each.alignment is None
        if material.barrier(each) * field**each.exponent > HIGH_BARRIER
    ]
    is_open = field and not (known.remainder and len(known.remainder.centres) > 1)
    is_open = is_open and sum(each.share for each in varied) >= LEAST_SHARE
    has_tables = len(sequence.axes) == sequence.gradient.ndim == 2
    has_tables &= not any(each.easy_axis for each in own)
    if not (is_open and has_tables and is_strong(spectrum.values[None], spectrum.noise)):
        return known
    species = [*own] + [
        replace(each, exponent=power, anisotropy=each.anisotropy * field ** (each.exponent - power))
        for each in varied[:MOST_VARIED]
        for power in np.unique(np.clip(each.exponent + EXPONENT_CHANGES, 0, 3)).tolist()
    ]
    view = CoarseView(known.fields.apply(sequence), signal.channels, spectrum, material, context)
    chain = ReceiveChain.neutral(len(signal.channels))
    chain = replace(chain, coupling=stored_chain(known, signal.channels).coupling)
    first = np.array([each.share * (n < len(own)) for n, each in enumerate(species)])

    def search() -> ObjectFit | None:
        terms, belief = (
            [ObjectTerm(view, spectrum)],
            Belief(chain, Latitude(), species, first, SharePrior(first), 0),
        )
        kept = climb(terms, belief, context)
        found = climb(terms, replace(belief, shares=SharePrior(first, FREE_SHARES)), context)
        return found if found.cost < BETTER * kept.cost else None

    if not (found := cached([view.identity, species, chain, spectrum], search, context)):
        return known
    log.info("The scan has refined the tracer away from the sample's position.")
    pairs = zip(species, found.shares.round(4).tolist(), strict=True)
    mixture = tuple(replace(each, share=share) for each, share in pairs if share)
    return replace(known, tracer=Tracer(mixture, material), remainder=None)
