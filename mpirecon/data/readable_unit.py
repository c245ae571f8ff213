"""An image's unit, as people are shown it."""


def readable_unit(unit: str) -> str:
    """Call a unit arbitrary if it rests on the receiver's, as "a.u. s/m^3" does."""
    return (
        "arbitrary units" if "/m^3" in unit and "samples" not in unit else unit.replace("^3", "³")
    )
