"""Decimal commas, which in a list look like the commas between its items."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

DECIMAL_POINT = "write decimals with a point"
_NUMBER = r"(?<![\w.])\d+,\d+(?![\d.])"
_WITH_UNIT = re.compile(_NUMBER + r"(?:[eE][-+]?\d+|\s*[^\W\d]+|\s*[°%])")


class Items(list[Any]):
    """A list, with the text that it was read from."""

    text = ""


@contextmanager
def naming_commas(given: object) -> Iterator[None]:
    """Add to a ValueError about a list or its text that a decimal comma may be the cause.

    That is likely in "1,5 mm", and in "1,5" where other commas have a space after them.
    """
    try:
        yield
    except ValueError as error:
        text = given if isinstance(given, str) else getattr(given, "text", "")
        found = _WITH_UNIT.search(text) or (re.search(r",\s|;", text) and re.search(_NUMBER, text))
        if not found or DECIMAL_POINT in str(error):
            raise
        hint = f"if {found[0]!r} has a decimal comma, {DECIMAL_POINT}"
        raise ValueError(f"{error}; {hint}") from None
