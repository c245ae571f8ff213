"""The tracer of an unknown object, where the stated transfer function is right.

With the curve held, the tracer may be anything. A kernel that is too wide shrinks the positive
image to a skeleton, and one that is too narrow swells it. So the search first makes the kernel too
wide, and then sharpens it to just beyond the least of Akaike's criterion.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpirecon.calibration import dictionary
from mpirecon.calibration.objects.latitudes import AS_STATED, posterior_about
from mpirecon.calibration.objects.term import HIGHEST_ERROR, ObjectTerm, look_outside, risk
from mpirecon.calibration.posterior import FREE_SHARES, Posterior, SharePrior
from mpirecon.physics.particles import Species, Tracer
from mpirecon.physics.receive_chain import ReceiveChain

SPARSITY = 8.0  # χ², as in `objects`, where a free curve needs more
OCCAMS = (0.3, 0.6, 1.2)  # χ² for a unit of sharpness, under which the image shrinks to its support
STRIDE, MOST_STRIDES = 0.025, 16  # the share by which the sharpness is then raised at a time
PATIENCE = 3  # strides beyond the least risk: a kernel that is too wide harms an image far more
STEPS = len(OCCAMS) + MOST_STRIDES


def search(
    terms: Sequence[ObjectTerm],
    species: list[Species],
    chain: ReceiveChain,
    tracer: Tracer,
    given: frozenset[str],
    steps: Iterator[int],
) -> tuple[Posterior, float]:
    """Start from `chain` and `tracer`, whose species must be among `species`.

    Those of delay, phase and gain that are `given` stay. Also returns the least `risk` on the way,
    by which the result compares with other models.
    """
    for term in terms:
        term.use(species)
        term.occam, term.sparsity = OCCAMS[0], SPARSITY
        term.noise = replace(term.noise, error=0.0)  # the strong, low harmonics have few aliases
    shares = np.zeros(len(species))
    for each in tracer.species:
        shares[species.index(replace(each, share=1.0))] += each.share
    posterior = posterior_about(chain, AS_STATED, terms, shares / shares.sum(), given)
    posterior.share_prior = SharePrior(dictionary.typical_shares(species), FREE_SHARES)
    posterior.highest_error, posterior.settled = HIGHEST_ERROR, 1.0
    posterior.maximise(range(8), learns=False)
    for term in terms:
        term.noise = replace(term.noise, error=HIGHEST_ERROR)
    look_outside(posterior, terms)
    for occam, _ in zip(OCCAMS, steps, strict=False):
        for term in terms:
            term.occam = occam
        posterior.maximise(range(14))
        if occam == OCCAMS[0] and max(term.noise.error for term in terms) == HIGHEST_ERROR:
            return posterior, np.inf  # no tracer explains the scan
    least = _sharpen(posterior, terms, itertools.islice(steps, MOST_STRIDES))
    for term in terms:
        term.target, term.occam = None, OCCAMS[0]
    posterior.maximise(())
    return posterior, least


def _sharpen(posterior: Posterior, terms: Sequence[ObjectTerm], strides: Iterator[int]) -> float:
    """Raise the sharpness in strides until the `risk` has stopped falling, and return its least."""
    pairs = zip(terms, posterior.gains(posterior.state), strict=True)
    widest = np.array([term.sharpness(posterior.state, gains)[0] for term, gains in pairs])
    for term in terms:  # much of the error so far came from the wide kernel
        term.noise = replace(term.noise, error=term.noise.error / 2)
    risks: list[float] = []
    for stride, _ in enumerate(strides, 1):
        for term, start in zip(terms, widest, strict=True):
            term.target = start * (1 + STRIDE * stride)
        posterior.maximise(range(3), learns=False)
        risks.append(risk(posterior, terms))
        if len(risks) > np.argmin(risks) + PATIENCE:
            break
    return min(risks)
