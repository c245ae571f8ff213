"""Spectra of point samples, by following their moment through a period."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.physics.langevin import langevin_ratio
from mpirecon.physics.particles import REFERENCE_FIELD, Material, Species, Tracer
from mpirecon.physics.sequence import ScanSequence

BLOCK_ELEMENTS = 2**18  # points × samples evaluated at once: small enough to stay in cache
DYNAMIC_BLOCK = 32  # points, for the species that are integrated in time
STEPS_PER_CYCLE = 190  # of the fastest drive; half as many in sequences of over LONG samples
LONG = 10_000  # samples in a period; a volume's has more
MEMORY = 8  # relaxation times of run-in, which leave e⁻⁸ of the starting state
LONGEST_RUN_IN, LONGEST_NEEL_RUN_IN = 20, 17  # drive cycles; a field wipes out any memory sooner
INSTANT = 1e14  # a step, in units of 2τ, that ends in equilibrium


def point_spectra(
    sequence: ScanSequence,
    points: Array,
    tracer: Tracer,
    channels: tuple[int, ...],
    wanted: Array | bool = True,
    threads: int = 1,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Array:
    """iω · Σ share · m(ω) for a unit moment at each of `points` (N, 3) m: complex64 (N, R), 1/s.

    `wanted` (P, C, K) marks the R entries to give, by patch, channel and bin. Spectra are
    scaled as rfft(signal) / V. No array of points × samples is held at once.
    """
    rows = np.zeros((sequence.patches, 3, len(sequence.omega)), bool)
    rows[:, list(channels)] = wanted
    patches = np.flatnonzero(rows.any(axis=(1, 2))).tolist()

    factors: dict[Species, Array] = {}  # species that differ only in a Debye lag are simulated once
    for species in tracer.species:
        factor = species.share * 1j * sequence.omega * species.lag_factor(sequence.omega)
        factors[species.without_lag] = factors.get(species.without_lag, 0) + factor

    def columns(species: Species, block: Array) -> Iterator[Array]:
        factor = factors[species]
        for patch in patches:
            moment = mean_moment(species, tracer.material, sequence, patch, block)
            for axis in np.flatnonzero(rows[patch].any(axis=1)):
                bins = np.flatnonzero(rows[patch, axis])
                spectra = fft.rfft(moment[axis], norm="forward")
                yield spectra[:, bins] * factor[bins].astype(np.complex64)

    result = np.zeros((len(points), rows.sum()), np.complex64)
    size = DYNAMIC_BLOCK
    if all(species.is_langevin for species in tracer.species):
        size = max(BLOCK_ELEMENTS // sequence.samples, 4)

    def fill(start: int) -> None:
        block = slice(start, start + size)
        for species in factors:
            result[block] += np.hstack(list(columns(species, points[block])))

    starts = range(0, len(points), size)
    with ThreadPoolExecutor(threads) as pool:
        for done, _ in enumerate(pool.map(fill, starts), 1):
            progress(done, len(starts))
    return result


def mean_moment(
    species: Species, material: Material, sequence: ScanSequence, patch: int, points: Array
) -> Array:
    """The moment over one period, as a share of saturation, before a Debye lag: (3, N, V)."""
    static, interval = sequence.selection_field(points, patch)
    return moment_in_fields(species, material, sequence, patch, static, interval)


def moment_in_fields(
    species: Species,
    material: Material,
    sequence: ScanSequence,
    patch: int,
    static: Array,
    interval: Array,
    ripple: Array | None = None,
) -> Array:
    """`mean_moment` in any selection field. `ripple` (N, V, 3) T adds to each place's drive."""
    unit = material.saturation_field(species.diameter)
    drive = sequence.field[patch]
    if species.is_langevin:
        static = (static / unit).astype(np.float32).transpose(2, 0, 1)
        static = static[..., interval] if static.shape[2] > 1 else static
        field = static + np.ascontiguousarray(drive.T / unit, np.float32)[:, None]
        if ripple is not None:
            field += ripple.transpose(2, 0, 1) / unit
        return field * langevin_ratio(np.einsum("inv,inv->nv", field, field))

    # numba takes half a second to import, and most runs find these spectra in the cache.
    from mpirecon.physics.brown import brown_moments
    from mpirecon.physics.easy_axes import distributed_moments
    from mpirecon.physics.field_dependent_debye import field_dependent_moments
    from mpirecon.physics.neel import neel_moments

    offset = drive.mean(axis=0)
    static, samples = static + offset, sequence.samples
    cycle = 1 / (sequence.drive_frequencies.max() * sequence.step)  # in samples
    substeps = int(np.ceil(STEPS_PER_CYCLE / (1 + (samples > LONG)) / cycle))
    substeps = 1 if species.relaxation == "debye" or species.alignment is not None else substeps
    axis, barrier = _easy_axes(species, material, static)
    if ripple is not None:
        if static.shape[1] > 1:
            static, axis, barrier = static[:, interval], axis[:, interval], barrier[:, interval]
        static, interval = static.astype(np.float32) + ripple, np.arange(samples)
    tau, longest = species.tau, LONGEST_RUN_IN
    if species.relaxation == "neel":
        tau, longest = material.reversal_time(species.diameter, barrier.max()), LONGEST_NEEL_RUN_IN
    memory = min(MEMORY * tau / sequence.step + 4, longest * cycle)
    steps = np.arange(-int(memory) * substeps, samples * substeps)
    kept = np.where((steps >= 0) & (steps % substeps == 0), steps // substeps, -1)
    fine = fft.irfft(fft.rfft(drive - offset, axis=0), samples * substeps, axis=0) * substeps
    path = (static / unit, fine[steps % len(fine)] / unit, interval[steps // substeps % samples])
    step = sequence.step / substeps / 2
    if species.relaxation == "brown":
        moments = brown_moments(*path, step / max(species.tau, 1e-12), kept)
    elif species.relaxation == "field-dependent":
        lags, scale = np.full(3, species.tau / (2 * step)), species.relaxation_field / unit
        moments = field_dependent_moments(*path, lags, scale, kept).astype(np.float32)
    elif species.alignment is not None:
        step /= material.neel_time(species.diameter)
        moments = distributed_moments(
            *path, material.barrier(species), species.alignment, step, kept
        )
    else:
        step = (
            step / material.neel_time(species.diameter) if species.relaxation == "neel" else INSTANT
        )
        moments = neel_moments(*path, axis, barrier, step, kept)
    return moments.swapaxes(0, 1)


def _easy_axes(species: Species, material: Material, static: Array) -> tuple[Array, Array]:
    """Unit vectors (N, Y, 3) and barriers (N, Y) in the `static` fields (N, Y, 3)."""
    strength = np.linalg.norm(static, axis=-1)
    barrier = np.full(strength.shape, material.barrier(species))
    if species.easy_axis is None:
        axis = np.where(strength[..., None] > 1e-9, static, [1.0, 0, 0])
        barrier *= (strength / REFERENCE_FIELD) ** species.exponent
    else:
        axis = np.broadcast_to(species.easy_axis, static.shape)
    return axis / np.linalg.norm(axis, axis=-1, keepdims=True), barrier
