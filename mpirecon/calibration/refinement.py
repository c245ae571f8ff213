"""Completing the tracer of one sample with the scan of the object.

One position says little about how a fluid's anisotropy grows with the static field. That hardly
matters while the barrier is low. Otherwise the object, which covers many positions, must tell.
"""

from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration import known_curve, priors
from mpirecon.calibration.coarse_view import CoarseView
from mpirecon.calibration.objects import FREE_SHARES, ObjectTerm
from mpirecon.calibration.posterior import Posterior, SharePrior, State
from mpirecon.calibration.priors import Prior
from mpirecon.context import Context, log
from mpirecon.data.signal import Signal
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.models.calibrated import stored_chain
from mpirecon.physics.particles import REFERENCE_FIELD, Species, Tracer
from mpirecon.preprocess.transfer import reciprocal

HIGH_BARRIER = 3.0  # k_B·T, from which a particle remembers its past
LEAST_SHARE = 0.1  # of such particles, below which the search is not worth its time
EXPONENT_CHANGES = (-0.6, -0.25, -0.1, 0.1, 0.25, 0.6)
MOST_VARIED, STEPS = 4, 10  # species, and steps of the search
BETTER = 0.9  # the share of χ² that the refined tracer must get below


def refined(
    known: TracerCalibration, signal: Signal, response: Array, context: Context
) -> TracerCalibration:
    """With exponents that fit the scan, and as sharp as before; or `known`, if that gains little.

    response: (C, K), the receive chain's.
    """
    own, sequence = known.tracer.species, signal.sequence
    if (
        not (uncertain := _uncertain(known))
        or len(sequence.axes) != 2
        or sequence.gradient.ndim > 2
    ):
        return known
    spectrum, material = signal.clearest.times(reciprocal(response)), known.tracer.material
    view = CoarseView(known.fields.apply(sequence), signal.channels, spectrum, material, context)
    term, field = ObjectTerm(view, spectrum, 0.0), known.static_field / REFERENCE_FIELD
    species = list(own) + [
        replace(each, exponent=power, anisotropy=each.anisotropy * field ** (each.exponent - power))
        for each in uncertain
        for power in np.unique(np.clip(each.exponent + np.array(EXPONENT_CHANGES), 0, 3)).tolist()
    ]
    term.use(species)
    shares, count = np.zeros(len(species)), len(signal.channels)
    shares[: len(own)] = [each.share for each in own]
    coupling = stored_chain(known, signal.channels).coupling_matrix
    state = State(shares, np.zeros((count, 1), complex), coupling, np.zeros(3))
    term.sparsity, term.target = known_curve.SPARSITY, term.sharpness(state, np.ones(1))[0]
    held = [Prior.independent(np.zeros(size)) for size in (2 * count, 3)]
    held.insert(1, priors.coupling_prior(coupling, False))
    posterior = Posterior([term], term.omega[:1], held, SharePrior(shares, FREE_SHARES), state)
    before = posterior.misfit_cost
    posterior.maximise(range(STEPS), learns=False)
    if posterior.misfit_cost > BETTER * before:
        return known
    log.info("The scan has refined the tracer away from the sample's position.")
    pairs = zip(species, posterior.state.shares.round(4).tolist(), strict=True)
    mixture = tuple(replace(each, share=share) for each, share in pairs if share)
    return replace(known, tracer=Tracer(mixture, material), remainder=None)


def _uncertain(known: TracerCalibration) -> list[Species]:
    """The leading species whose behaviour away from the sample's position is open, and matters."""
    if any(each.easy_axis for each in known.tracer.species):
        return []
    if not known.static_field or (known.remainder and len(known.remainder.centres) > 1):
        return []
    field, material = known.static_field / REFERENCE_FIELD, known.tracer.material
    found = [
        each
        for each in sorted(known.tracer.species, key=lambda each: -each.share)
        if each.relaxation == "neel" and each.easy_axis is None and each.alignment is None
        if material.barrier(each) * field**each.exponent > HIGH_BARRIER
    ]
    return found[:MOST_VARIED] if sum(each.share for each in found) >= LEAST_SHARE else []
