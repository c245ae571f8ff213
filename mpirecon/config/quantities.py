"""Types and parsers that several sections share."""

import math
from typing import Literal

from mpirecon.config.values import Number, Several

Auto = Literal["auto"]
Floats = tuple[float, ...]

DIAMETER = Number(2e-9, 200e-9, "m")
TAU = Several(Number(0, 1e-2, "s"))
DELAY = Several(Number(-1e-3, 1e-3, "s"))
PHASE = Several(Number(-2 * math.pi - 1e-3, 2 * math.pi + 1e-3, "rad"))
GAIN = Several(Number(-1e30, 1e30, nonzero=True))
