"""The models that a tracer and its estimates describe."""

from collections.abc import Mapping

from mpirecon.arrays import Array
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.estimates import Estimates
from mpirecon.data.signal import Signal
from mpirecon.models.filtered import FilteredModel
from mpirecon.models.langevin import LangevinModel
from mpirecon.models.line import LineModel
from mpirecon.models.line_layout import LineLayout
from mpirecon.models.mixture import FINE, Fineness, Layout, MixtureModel
from mpirecon.models.model import Model
from mpirecon.physics import debye
from mpirecon.physics.cross_section import views_of
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.particles import Tracer
from mpirecon.physics.sequence import ScanSequence


def particle_model(
    sequence: ScanSequence, channels: tuple[int, ...], tracer: Tracer, context: Context
) -> Model:
    """The signal that the particles induce in ideal coils."""
    first, *others = tracer.species
    is_convolution = first.is_langevin and not first.tau and not others and sequence.is_uniform
    if is_convolution and not isinstance(sequence, LineSequence):
        return LangevinModel(sequence, channels, tracer)
    return table_model(layout_of(sequence, channels, FINE, context), tracer)


def layout_of(
    sequence: ScanSequence,
    channels: tuple[int, ...],
    fineness: Mapping[int, Fineness],
    context: Context,
    thickness: Array | float = 0.0,
) -> Layout | LineLayout:
    """`fineness` is by the number of the tables' axes. `thickness` is as for `Layout`."""
    if views := views_of(sequence):
        return LineLayout(sequence, views, channels, fineness[len(views.section.axes)], context)
    return Layout(sequence, channels, fineness[len(sequence.axes)], context, thickness)


def table_model(layout: Layout | LineLayout, tracer: Tracer, by_species: bool = False) -> Model:
    if isinstance(layout, LineLayout):
        return LineModel(layout, tracer, by_species)
    return MixtureModel(layout, tracer, by_species)


def debye_model(signal: Signal, estimates: Estimates, config: Config, context: Context) -> Model:
    """The paper's: data = receive chain · Debye relaxation · the Langevin signal."""
    sequence, tracer = signal.sequence, config.particles.langevin(estimates.diameter)
    particles = particle_model(sequence, signal.channels, tracer, context)
    adaption = debye.adaption(config.adapt.method, sequence.omega, estimates.tau, sequence.step)
    return FilteredModel(particles, estimates.chain.response(sequence.omega) / adaption)
