"""The models that a tracer and its estimates describe."""

from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.estimates import Estimates
from mpirecon.data.signal import Signal
from mpirecon.models.filtered import FilteredModel
from mpirecon.models.langevin import LangevinModel
from mpirecon.models.mixture import FINE, Layout, MixtureModel
from mpirecon.models.model import Model
from mpirecon.physics import debye
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.particles import Tracer
from mpirecon.physics.sequence import ScanSequence


def particle_model(
    sequence: ScanSequence, channels: tuple[int, ...], tracer: Tracer, context: Context
) -> Model:
    """The signal that the particles induce in ideal coils."""
    first, *others = tracer.kinds
    is_convolution = first.is_langevin and not first.tau and not others
    if is_convolution and not isinstance(sequence, LineSequence):
        return LangevinModel(sequence, channels, tracer)
    return MixtureModel(Layout(sequence, channels, FINE[len(sequence.axes)], context), tracer)


def debye_model(signal: Signal, estimates: Estimates, config: Config, context: Context) -> Model:
    """The paper's: data = receive chain · Debye relaxation · the Langevin signal."""
    sequence, tracer = signal.sequence, config.particles.langevin(estimates.diameter)
    particles = particle_model(sequence, signal.channels, tracer, context)
    adaption = debye.adaption(config.adapt.method, sequence.omega, estimates.tau, sequence.step)
    return FilteredModel(particles, estimates.chain.response(sequence.omega) / adaption)
