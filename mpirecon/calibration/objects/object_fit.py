"""What the scans of unknown objects tell of scanner and tracer, and its form in the cache."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Arrays
from mpirecon.physics.particles import Material, Species, Tracer
from mpirecon.physics.receive_chain import Curve


@dataclass(frozen=True, eq=False)
class ObjectFit:
    """curve: (C, N), the whole chain. drive_phase: (3,) rad.

    turns: (K,), the factors that those phases give the rows of the header's sequence.
    lead: in χ², by which it beats the paper's model. is_as_stated: whether the curve was held.
    haze: the share of the positive image's amount that lies far from any strong source.
    error: the model's, as far as the residual shows it. misfit: that over the measured noise.
    example: as in `SampleFit`.
    """

    tracer: Tracer
    curve: Curve
    coupling: Array
    drive_phase: Array
    turns: Array
    haze: float
    lead: float
    is_as_stated: bool
    error: float
    misfit: float
    has_outside: bool
    example: tuple[Array, Array]

    def arrays(self) -> Arrays:
        values = vars(self) | {"tracer": json.dumps(asdict(self.tracer))}
        values |= {f"curve.{name}": part for name, part in vars(values.pop("curve")).items()}
        values["example"], values["example.omega"] = self.example
        return {name: np.asarray(value) for name, value in values.items()}

    @classmethod
    def of(cls, arrays: Arrays) -> "ObjectFit":
        """The inverse of `arrays`."""
        values: dict[str, Any] = {name: a if a.ndim else a.item() for name, a in arrays.items()}
        tracer = json.loads(values["tracer"])
        species = tuple(Species(**each) for each in tracer["species"])
        values["tracer"] = Tracer(species, Material(**tracer["material"]))
        values["curve"] = Curve(**{name: values.pop(f"curve.{name}") for name in vars(Curve())})
        values["example"] = values["example"], values.pop("example.omega")
        return cls(**values)
