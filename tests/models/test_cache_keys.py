"""A model's key changes with each of its inputs, and with nothing else."""

from dataclasses import fields, replace

import numpy as np
import pytest

from mpirecon.context import Context
from mpirecon.data.measured_rows import MeasuredPatch, MeasuredRows
from mpirecon.data.tracer_calibration import Remainder
from mpirecon.io.store.keys import digest
from mpirecon.models import choice
from mpirecon.models.coupled import CoupledModel
from mpirecon.models.filtered import FilteredModel
from mpirecon.models.measured import MeasuredModel
from mpirecon.models.mixture import FINE
from mpirecon.models.model import Model
from mpirecon.models.remainder import RemainderModel
from mpirecon.models.stack import TracerStack
from mpirecon.models.table import BlendModel
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.particles import Material, Species, Tracer
from mpirecon.physics.sequence import ScanSequence
from tests import line_reference, reference

FIELD = reference.drive_field()[None]
POINT = ScanSequence(reference.GRADIENT, FIELD, 0 * FIELD, reference.STEP, np.array([25e3, 26e3]))
NEEL = Species(20e-9, relaxation="neel", anisotropy=3e3)
OTHER_SPECIES = {
    "diameter": 21e-9,
    "share": 0.5,
    "relaxation": "brown",
    "tau": 1e-6,
    "anisotropy": 4e3,
    "exponent": 2.0,
    "easy_axis": (1.0, 0.0, 0.0),
    "relaxation_field": 1e-3,
    "alignment": 1.0,
}


def line(angle=0.5):
    angles = np.array([0, angle, 2])
    directions = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    field = 12e-3 * directions[:, None] * np.cos(np.arange(48) * np.pi / 24)[:, None]
    gradients = np.array([[line_reference.gradient(each)] for each in angles])
    return LineSequence(gradients, field, 0 * field, reference.STEP, np.array([52e3]))


def particles(sequence=POINT, channels=(0, 1), species=NEEL, **material):
    tracer = Tracer((species,), Material(**material))
    return choice.particle_model(sequence, channels, tracer, Context())


def measured(shift=0.0, step=1e-3, size=1e-3, value=1, row=5, sharpen=True, order=(0, 1, 1)):
    bins = np.arange(2 * len(POINT.omega)).reshape(2, -1) == row
    patches = [MeasuredPatch(bins, np.full((9, 1), x, "c8"), np.ones(1)) for x in (value, 7)]
    places = (step * np.arange(3), step * np.arange(3), np.zeros(1))
    rows = MeasuredRows(
        "", places, np.full(3, size), tuple(patches[n] for n in order), np.full((3, 3), shift)
    )
    return MeasuredModel(POINT, (0, 1), np.full(3, 1e-3), rows, sharpen)


def assert_distinct(*models):
    keys = [digest(model.identity()) for model in models]
    assert [keys.index(key) for key in keys] == [*range(len(keys))]


@pytest.mark.parametrize(
    ("sequence", "species"), [(POINT, Species(20e-9)), (POINT, NEEL), (line(), NEEL)]
)
def test_particles(sequence, species):
    def model(**changes):
        return particles(**{"sequence": sequence, "species": species} | changes)

    assert digest(model().identity()) == digest(model().identity())
    scaled = [{name: 1.01 * getattr(sequence, name)} for name in ("gradient", "field", "step")]
    assert_distinct(
        model(),
        model(channels=(0,)),
        model(temperature=300),
        model(saturation_magnetization=4e5),
        model(species=replace(species, diameter=21e-9)),
        *(model(sequence=replace(sequence, **change)) for change in scaled),
    )


def test_every_property_of_a_species_a_sequence_and_a_table():
    assert {item.name for item in fields(Species)} == set(OTHER_SPECIES)
    others = [replace(NEEL, **{name: value}) for name, value in OTHER_SPECIES.items()]
    coarse = {2: replace(FINE[2], step=2 * FINE[2].step)}, {2: replace(FINE[2], rows=99)}
    layouts = [choice.layout_of(POINT, (0, 1), each, Context()) for each in coarse]
    layouts.append(choice.layout_of(POINT, (0, 1), FINE, Context(), np.full(3, 2e-3)))
    two = replace(POINT, field=FIELD.repeat(2, axis=0), field_rate=FIELD.repeat(2, axis=0))
    assert_distinct(
        *(particles(species=species) for species in (NEEL, *others)),
        *(choice.table_model(layout, Tracer((NEEL,))) for layout in layouts),
        *(
            particles(two.with_gradients(np.multiply.outer([1, x], POINT.gradient)))
            for x in (1, 0.5, 0.6)
        ),
        *(particles(line(angle)) for angle in (0.5, 0.6)),
    )


def test_a_system_matrix():
    changes = {"shift": 1e-3, "step": 2e-3, "size": 2e-3, "value": 2, "row": 6, "sharpen": False}
    changes["order"] = (0, 1, 0)
    assert_distinct(measured(), *(measured(**{name: x}) for name, x in changes.items()))


def test_models_that_are_made_of_others():
    first, second = particles(), particles(temperature=300)
    names = [item.name for item in fields(Remainder)]
    remainders = [Remainder(**{name: np.full(2, name == own) for name in names}) for own in names]
    assert_distinct(
        first,
        *(FilteredModel(m, np.full((2, 2), x)) for m in (first, second) for x in (1j, 2j)),
        *(CoupledModel(m, np.full((2, 2), x)) for m in (first, second) for x in (1.0, 2.0)),
        *(RemainderModel(m, x) for m in (first, second) for x in remainders),
        *(BlendModel([first, second], [x, 1 - x]) for x in (0.2, 0.3)),
    )
    stacks = [(1, 2), (2, 1), (1, 3)]
    assert_distinct(*(TracerStack([measured(value=x) for x in xs], ("a", "b")) for xs in stacks))


def test_no_model_is_left_out():
    def keyed(kind):
        own = (
            {kind.__name__} if "identity" in vars(kind) and "mpirecon" in kind.__module__ else set()
        )
        return own.union(*map(keyed, kind.__subclasses__()))

    assert keyed(Model) == {
        *("Model", "LangevinModel", "MixtureModel", "LineModel", "MeasuredModel"),
        *("FilteredModel", "CoupledModel", "RemainderModel", "TracerStack", "BlendModel"),
    }
