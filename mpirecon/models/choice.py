"""The model that a scan's estimates describe."""

from mpirecon.config.model import Config
from mpirecon.data.estimates import Estimates
from mpirecon.data.signal import Signal
from mpirecon.models.filtered import FilteredModel
from mpirecon.models.langevin import LangevinModel
from mpirecon.models.model import Model
from mpirecon.physics import debye


def build_model(signal: Signal, estimates: Estimates, config: Config) -> Model:
    """data = receive chain · Debye relaxation · the particles' signal."""
    sequence = signal.sequence
    particles = LangevinModel(
        sequence, signal.channels, config.particles.langevin(estimates.diameter)
    )
    adaption = debye.adaption(config.adapt.method, sequence.omega, estimates.tau, sequence.step)
    return FilteredModel(particles, estimates.chain.response(sequence.omega) / adaption)
