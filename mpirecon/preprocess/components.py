"""The few ways in which a patch's periods vary together: their principal components."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.data.recording import BLOCK_SAMPLES
from mpirecon.numerics.operator import as_real
from mpirecon.preprocess.averaging import Averager

MAX_PERIODS = 400  # from which components are learnt, so that memory is bounded
MAX_BINS = 256  # in which they are looked for; the others would mainly add noise


def sample_of(numbers: Array) -> Array:
    """At most MAX_PERIODS of them, in order. Even steps could all meet one phase of a rhythm."""
    return np.sort(np.random.default_rng(0).permutation(numbers)[:MAX_PERIODS])


def in_chunks(source: Averager, numbers: Array) -> Iterator[tuple[slice, Array]]:
    """Slices of the periods `numbers`, and their spectra (n, C, K)."""
    recording = source.recording
    step = max(BLOCK_SAMPLES // (4 * recording.channels * recording.acquisition.samples), 1)
    for start in range(0, len(numbers), step):
        yield slice(start, start + step), source.pick(numbers[start : start + step])


def whitened(spectra: Array, bins: Array, variance: Array) -> Array:
    """The flat `bins` (R,) of `spectra` (n, C, K) as real rows (n, 2R) with noise of variance 1."""
    chosen = spectra.reshape(len(spectra), -1).take(bins, axis=1)
    return as_real(chosen * np.sqrt(2 / variance.flat[bins]))


def principal_components(
    source: Averager, numbers: Array, bins: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """The singular value decomposition of the periods' `whitened` departures from their mean.

    It gives the courses over time (n, Q), the falling strengths (Q,) and the patterns (Q, 2R).
    """
    rows = np.vstack([whitened(part, bins, variance) for _, part in in_chunks(source, numbers)])
    courses, strengths, patterns = linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
    return courses, strengths, patterns
