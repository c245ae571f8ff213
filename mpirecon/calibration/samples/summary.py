"""From a fit to the calibration that a tracer file holds, with its remainder."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.samples import positions
from mpirecon.calibration.samples.remainder_fit import Readings, fit_remainder
from mpirecon.calibration.samples.search import SampleFit, fit_samples, well_placed
from mpirecon.calibration.samples.term import Samples
from mpirecon.context import Context, log
from mpirecon.data.signal import Signal
from mpirecon.data.tracer_calibration import StatedTransfer, TracerCalibration
from mpirecon.models import calibrated
from mpirecon.models.noise import NoiseModel
from mpirecon.models.remainder import drive_of, has_drive, static_fields
from mpirecon.models.table import TableModel
from mpirecon.physics.particles import Material, Species, Tracer
from mpirecon.physics.receive_chain import Curve, ReceiveChain
from mpirecon.physics.scanner import Scanner
from mpirecon.physics.sequence import ScanSequence

MOST_POSITIONS = 1000  # of the remainder, whose cost grows as their square
SAME_SCALE = 0.002  # a gradient that is this near to the header's is no reason to change the grid
DIGITS = 5  # that a tracer file holds; the remainder refers to the rounded values


@dataclass(frozen=True, eq=False)
class SampleCalibration:
    """moment: of the first sample. positions: (M, 3) m, of all samples.

    left_out: the share of the signal that is missed at a position left out; None for just one.
    fit: that of the physics alone.
    """

    known: TracerCalibration
    moment: float
    positions: Array
    left_out: float | None
    fit: SampleFit


def calibrate_samples(
    sets: Sequence[Samples], name: str, material: Material, context: Context
) -> SampleCalibration:
    """The physics, and the remainder at all positions that have the first set's drive."""
    sets = well_placed(sets, context)
    fit, first = fit_samples(sets, material, context), sets[0]
    sequence, channels = first.sequence, first.channels
    known, level = described(name, fit.tracer, fit.curve, fit.coupling, fit.fields, channels)
    fields = [
        _nearest_fields(known.fields.apply(samples.sequence), own)
        for samples, own in zip(sets, fit.positions, strict=True)
    ]
    positions.warn_of_poor_positions(np.vstack(fields), context)
    known = replace(
        known,
        misfit=fit.misfit,
        unexplained=fit.error,
        static_field=float(np.linalg.norm(np.vstack(fields), axis=1).mean() * sequence.amplitude),
        thickness=first.size,
    )
    amounts, every = fit.amounts * level, np.vstack(fit.positions)
    response = calibrated.stored_chain(known, channels).response(sequence.omega)
    tables, left_out = calibrated.physics_model(sequence, channels, known, context), None
    if isinstance(tables, TableModel):
        readings = _readings(sets, fit, amounts, tables, response, known, context)
        remainder, missed = fit_remainder(tables, readings)
        known = replace(known, remainder=remainder)
        if len(missed) > 1:
            size = np.sqrt(np.mean(abs(readings.values) ** 2, axis=0))
            left_out = float(NoiseModel.around(size, readings.noise).fitted(missed).error)
            known = replace(known, unexplained=left_out)
    return SampleCalibration(known, float(amounts[0]), every, left_out, fit)


def described(
    name: str, tracer: Tracer, curve: Curve, coupling: Array, fields: Scanner, axes: tuple[int, ...]
) -> tuple[TracerCalibration, float]:
    """Express a fit as a tracer file holds it. Also returns the level taken out of the chain."""
    chain = ReceiveChain.of(curve)
    level = abs(float(chain.gain[0])) * math.fsum(species.share for species in tracer.species)
    logarithm, deviation = np.zeros((3, len(curve.omega)), complex), np.zeros((3, len(curve.omega)))
    logarithm[list(axes)], deviation[list(axes)] = chain.curve.logarithm, curve.deviation
    by_axis = np.eye(3)
    by_axis[np.ix_(axes, axes)] = coupling.round(DIGITS)
    scale = fields.gradient_map.diagonal()
    shear = (fields.gradient_map / scale[:, None]).round(DIGITS)
    rounded = Scanner(
        np.where(abs(scale - 1) < SAME_SCALE, 1, scale.round(4))[:, None] * shear,
        fields.origin.round(8),
        fields.drive_gain.round(DIGITS),
        fields.drive_phase.round(DIGITS),
    )
    known = TracerCalibration(
        name,
        _rounded(tracer),
        float(chain.delay[0]),
        float(chain.phase[0]),
        dict(zip(axes, (chain.gain / abs(chain.gain[0])).tolist(), strict=True)),
        curve=Curve(curve.omega, logarithm, deviation),
        coupling=by_axis,
        fields=rounded,
    )
    return known, level


def with_origin(known: TracerCalibration, signal: Signal) -> TracerCalibration:
    """Add the scanner's name, the drive and the transfer function of the calibration's scan."""
    sequence, stated = signal.sequence, np.zeros((3, len(signal.sequence.omega)), complex)
    stated[list(signal.channels)] = 1 if signal.transfer is None else signal.transfer
    return replace(
        known,
        scanner=signal.scanner,
        drive_frequencies=tuple(sequence.drive_frequencies.tolist()),
        stated=StatedTransfer(sequence.omega, stated, signal.precorrected),
    )


def _rounded(tracer: Tracer) -> Tracer:
    """Largest share first. The shares are multiples of 10⁻⁶ that add up to 1."""
    listed = sorted(tracer.species, key=lambda species: -species.share)
    shares = np.array([species.share for species in listed])
    shares = (shares / shares.sum()).round(6)
    shares[0] = round(1 - shares[1:].sum(), 6)

    def digits(species: Species) -> dict[str, Any]:
        numbers = {key: value for key, value in vars(species).items() if isinstance(value, float)}
        return {key: float(f"{value:.{DIGITS}g}") for key, value in numbers.items()}

    species = [
        replace(replace(species, **digits(species)), share=share)
        for species, share in zip(listed, shares.tolist(), strict=True)
        if share
    ]
    return replace(tracer, species=tuple(species))


def _nearest_fields(sequence: ScanSequence, points: Array) -> Array:
    """`static_fields` (M, A), each in the patch where it is weakest."""
    fields = np.array([static_fields(sequence, p, points) for p in range(sequence.patches)])
    return fields[np.linalg.norm(fields, axis=2).argmin(axis=0), np.arange(len(points))]


def _readings(
    sets: Sequence[Samples],
    fit: SampleFit,
    amounts: Array,
    model: TableModel,
    response: Array,
    known: TracerCalibration,
    context: Context,
) -> Readings:
    """A sample in another patch or set counts as one in the first, at the same static field."""
    sequence, drive = model.sequence, drive_of(model.sequence, 0)
    channels, values, noises, places = list(model.channels), [], [], []
    uncoupling = np.linalg.inv(np.asarray(known.coupling)[np.ix_(channels, channels)])
    for samples, amount, points in zip(sets, amounts, fit.positions, strict=True):
        own = known.fields.apply(samples.sequence)
        for patch in range(own.patches):
            if has_drive(own, patch, drive):
                static = own.selection_field(points, patch)[0][:, 0] + own.field[patch].mean(axis=0)
                static -= sequence.field[0].mean(axis=0)
                place = np.linalg.solve(sequence.gradient_of(0), static.T).T
                place = sequence.true_positions(place)
                scale = np.isfinite(samples.noise[patch]) / (amount * response)
                low, high = model.tables[0].lattice.box
                near = ((place > low) & (place < high)).all(axis=1)
                values.append(uncoupling @ (samples.spectra[near, patch] * scale))
                noises.append(samples.noise[patch] / abs(amount * response))
                places.append(place[near])
    noise, where = np.max(noises, axis=0), np.vstack(places)
    rows = model.bins[0] & np.isfinite(noise)
    used = positions.spread_out(where, sequence, MOST_POSITIONS)
    if len(used) < len(where):
        log.info("The remainder uses %d of the %d positions.", len(used), len(where))
    chosen = np.concatenate([part[:, rows] for part in values])[used]
    return Readings(rows, chosen, noise[rows], where[used], sets[0].size)
