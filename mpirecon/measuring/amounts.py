"""The units of amounts, and an image's totals in them."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.values import IRON_MOLAR_MASS
from mpirecon.data.amount import Amount
from mpirecon.data.image import Image
from mpirecon.measuring.counting import count_total
from mpirecon.text import with_deviation

IRON_CONCENTRATION = "mol(Fe)/L"
SAMPLE_DENSITY, SAMPLES = "calibration samples/m^3", "calibration samples"
IRON, ARBITRARY = "µg of iron", "arbitrary units"
CUBIC_METRES_PER_LITRE = 1e-3
MICROGRAMS_PER_MOL = IRON_MOLAR_MASS * 1e6  # of iron


def amount_unit(image: Image) -> str:
    return "mol" if image.unit == IRON_CONCENTRATION else f"{image.unit} * L"


def shown_unit(image: Image) -> tuple[float, str]:
    """Return the factor from `amount_unit` to the unit that is displayed, and that unit's name."""
    if (iron := iron_per_amount(image)) is not None and np.ptp(iron) == 0:
        return float(iron[0]), IRON
    return (CUBIC_METRES_PER_LITRE, SAMPLES) if image.unit == SAMPLE_DENSITY else (1.0, ARBITRARY)


def iron_per_amount(image: Image) -> Array | None:
    """The µg of iron in one `amount_unit` of each tracer, (T,); None unless all are known."""
    if image.unit == IRON_CONCENTRATION:
        return np.full(len(image.names), MICROGRAMS_PER_MOL)
    if image.unit == SAMPLE_DENSITY and (mol := image.sample_iron) is not None:
        return mol * CUBIC_METRES_PER_LITRE * MICROGRAMS_PER_MOL
    return None


def total_curves(image: Image) -> Array:
    """The amount of each tracer in each frame, (F, T), in `amount_unit`."""
    return np.transpose([count_total(image, one).curve for one in np.eye(len(image.names))])


def conversions(image: Image) -> dict[str, Array]:
    """The factors (T,) from `amount_unit` to "samples" and to "iron_ug", where they are known."""
    factors = {}
    if image.unit == SAMPLE_DENSITY:
        factors["samples"] = np.full(len(image.names), CUBIC_METRES_PER_LITRE)
    if (iron := iron_per_amount(image)) is not None:
        factors["iron_ug"] = iron
    return factors


def totals(image: Image) -> dict[str, Amount]:
    """The sum of all tracers in `amount_unit` as "amount", and under each key of `conversions`."""
    units = {"amount": np.ones(len(image.names))} | conversions(image)
    if len(image.names) > 1:
        return {key: count_total(image, factors) for key, factors in units.items()}
    total = count_total(image)
    return {key: total.times(factors[0]) for key, factors in units.items()}


def with_deviations(amounts: dict[str, Amount], prefix: str = "") -> dict[str, float | None]:
    """Each value under its key, and its standard deviation under that key with "_sd"."""
    pairs = ((f"{prefix}{key}", amount) for key, amount in amounts.items())
    return {k: v for key, one in pairs for k, v in ((key, one.value), (f"{key}_sd", one.deviation))}


def describe_total(image: Image) -> str:
    """Format the total amount, as in "12.0 ± 0.2 µg of iron"."""
    factor, unit = shown_unit(image)
    total = count_total(image, factor)
    return f"{with_deviation(total.value, total.deviation)} {unit}"
