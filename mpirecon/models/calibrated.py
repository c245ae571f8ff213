"""The model that a tracer file describes."""

from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.models.choice import layout_of, particle_model, table_model
from mpirecon.models.coupled import CoupledModel
from mpirecon.models.mixture import FINE, MixtureModel
from mpirecon.models.model import Model
from mpirecon.models.remainder import RemainderModel
from mpirecon.physics.receive_chain import Curve, ReceiveChain
from mpirecon.physics.sequence import ScanSequence


def physics_model(
    sequence: ScanSequence, channels: tuple[int, ...], known: TracerCalibration, context: Context
) -> Model:
    """The tracer in the true fields, as ideal coils see it."""
    sequence = known.fields.apply(sequence)
    if known.curve is None and not known.thickness.any():
        return particle_model(sequence, channels, known.tracer, context)
    return table_model(layout_of(sequence, channels, FINE, context, known.thickness), known.tracer)


def coil_model(
    sequence: ScanSequence, channels: tuple[int, ...], known: TracerCalibration, context: Context
) -> Model:
    """With the remainder. A field-free line has another drive at each angle, and goes without."""
    model = physics_model(sequence, channels, known, context)
    if known.remainder is not None and isinstance(model, MixtureModel):
        return RemainderModel(model, known.remainder)
    return model


def coupled(model: Model, coupling: Array | None) -> Model:
    if coupling is None or np.array_equal(coupling, np.eye(len(coupling))):
        return model
    return CoupledModel(model, coupling)


def stored_chain(known: TracerCalibration, channels: tuple[int, ...]) -> ReceiveChain:
    """For those channels. What the file does not tell is neutral."""
    own, ones = list(channels), np.ones(len(channels))
    gains = np.array([known.gains.get(channel, 1.0) for channel in channels])
    chain = ReceiveChain(ones * (known.delay or 0), ones * (known.phase or 0), gains)
    if (curve := known.curve) is not None:
        chain = replace(chain, curve=Curve(curve.omega, curve.logarithm[own], curve.deviation[own]))
    if known.coupling is not None:
        chain = replace(chain, coupling=known.coupling[np.ix_(own, own)])
    return chain
