"""Parsers for parameter values. Each takes text or a Python value and raises ValueError."""

import difflib
import math
import numbers
import os
import re
import unicodedata
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mpirecon.config.commas import DECIMAL_POINT, naming_commas
from mpirecon.errors import InputError

IRON_MOLAR_MASS = 55.845  # g/mol
_PREFIXES = {"": 1, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
_AMOUNTS = _PREFIXES | {"p": 1e-12, "f": 1e-15}
UNITS: dict[str, Mapping[str, float]] = {
    "": {},
    "s": {prefix + "s": factor for prefix, factor in _PREFIXES.items()},
    "m": {prefix + "m": factor for prefix, factor in _PREFIXES.items()} | {"cm": 1e-2},
    "T": {prefix + "T": factor for prefix, factor in _PREFIXES.items()}
    | {"G": 1e-4, "gauss": 1e-4},
    "T/m": {"T/m": 1, "mT/mm": 1, "mT/m": 1e-3},
    "A/m": {"A/m": 1, "kA/m": 1e3, "MA/m": 1e6},
    "Hz": {"Hz": 1, "kHz": 1e3, "MHz": 1e6},
    "rad": {"rad": 1, "deg": math.pi / 180, "°": math.pi / 180, "pi": math.pi},
    "J/m^3": {k + "J/m" + cube: n for k, n in (("", 1), ("k", 1e3)) for cube in ("^3", "3", "³")},
    "mol": {prefix + "mol": factor for prefix, factor in _AMOUNTS.items()}
    | {prefix + "g": factor / IRON_MOLAR_MASS for prefix, factor in _AMOUNTS.items()},
    "K": {"K": 1, "C": 1, "°C": 1, "degC": 1},
    "%": {"%": 1},
    "dB": {"dB": 1},
}
_CELSIUS = ("C", "°C", "degC")
_QUANTITY = re.compile(
    r"([-+]?(?:\d+(?:_\d{3})*\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(\D*|k?J/m\^?3)", re.ASCII
)
_SPELLINGS = {
    "yes": "true",
    "on": "true",
    "no": "false",
    "off": "false",
    "null": "none",
    "~": "none",
}


class Parser(Protocol):
    def __call__(self, value: Any) -> Any: ...

    @property
    def accepts(self) -> str:
        """A description of the accepted values, for messages and the manual."""


@dataclass(frozen=True)
class Number:
    low: float
    high: float
    unit: str = ""
    whole: bool = False
    nonzero: bool = False

    @property
    def accepts(self) -> str:
        kind, digits = ("a whole number", ".0f") if self.whole else ("a number", ".4g")
        limits = f"{kind} from {self.low:{digits}} to {self.high:{digits}} {self.unit}".rstrip()
        return limits + (", not 0" if self.nonzero else "")

    def __call__(self, value: Any) -> float:
        number = self._read(value)
        if not self.low <= number <= self.high or (self.nonzero and number == 0):
            plain = f"{number:g} {self.unit}".rstrip()
            units = ", ".join(name for name in UNITS[self.unit] if name.isascii())
            hint = f" (a bare number is in {self.unit}; units: {units})" if "," in units else ""
            raise ValueError(f"{plain} is out of range; give {self.accepts}{hint}")
        if self.whole and number != int(number):
            raise ValueError(f"{number:g} is not a whole number")
        return int(number) if self.whole else number

    def _read(self, value: Any) -> float:
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return float(value)
        text = (
            " ".join(value.replace("\N{MINUS SIGN}", "-").split()) if isinstance(value, str) else ""
        )
        if re.fullmatch(r"[-+]?\d+,\d.*", text):
            raise ValueError(
                f"the comma in {shown(value)} is ambiguous; write decimals with a point, "
                "no thousands separator, and lists as [1, 2]"
            )
        match = _QUANTITY.fullmatch(text)
        if not match:
            raise ValueError(f"{shown(value)} is not understood; give {self.accepts}")
        number, unit = float(match[1]), match[2]
        if unit and unit not in UNITS[self.unit]:
            known = ", ".join(UNITS[self.unit]) or "no unit"
            raise ValueError(f"the unit {shown(unit)} does not fit here; use {known}")
        number = number * UNITS[self.unit][unit] + 273.15 * (unit in _CELSIUS) if unit else number
        # Rounding makes "21 nm" the very number that 21e-9 is.
        return float(f"{number:.15g}") if unit and self.unit != "rad" else number


@dataclass(frozen=True)
class Words:
    """One of some words, in any case, or else what `other` accepts.

    The words true, false and none become True, False and None.
    """

    words: tuple[str, ...]
    other: Parser | None = None

    @property
    def accepts(self) -> str:
        return ", ".join(self.words) + (f", or {self.other.accepts}" if self.other else "")

    def __call__(self, value: Any) -> Any:
        word = str(value).strip().lower() if isinstance(value, str | bool | np.bool_ | None) else ""
        word = unicodedata.normalize("NFKC", word)
        word = _SPELLINGS.get(word, word)
        if word in self.words:
            return {"true": True, "false": False, "none": None}.get(word, word)
        if self.other is None:
            raise ValueError(f"{shown(value)} is not a choice; give one of {self.accepts}")
        try:
            return self.other(value)
        except ValueError as error:
            raise ValueError(f"{error}; or one of: {', '.join(self.words)}") from None


@dataclass(frozen=True)
class Several:
    """A list of `fewest` to `most` items, as a tuple. One item may stand without brackets."""

    item: Parser
    most: int = 3
    fewest: int = 1

    @property
    def accepts(self) -> str:
        count = self.most if self.fewest == self.most else f"{self.fewest} to {self.most}"
        return f"{count} of: {self.item.accepts}"

    def __call__(self, value: Any) -> tuple[Any, ...]:
        with naming_commas(value):
            items = as_list(value)
            if not self.fewest <= len(items) <= self.most:
                raise ValueError(
                    f"{counted(len(items), 'value')} given; give a list in brackets, [a, b], of "
                    f"{self.accepts}"
                )
            return tuple(map(self.item, items))


@dataclass(frozen=True)
class Vectors:
    """Rows of x, y and z, as a list of lists or as one flat list. `counts` limits the rows."""

    item: Parser
    counts: Container[int]
    accepts: str

    def __call__(self, value: Any) -> tuple[tuple[Any, ...], ...]:
        with naming_commas(value):
            rows = as_list(value)
            if all(len(as_list(row)) == 1 for row in rows):
                rows = [rows[start : start + 3] for start in range(0, len(rows), 3)]
            if len(rows) not in self.counts or any(len(as_list(row)) != 3 for row in rows):
                raise ValueError(f"{shown(value)} does not fit; give {self.accepts}")
            return tuple(tuple(map(self.item, row)) for row in rows)


@dataclass(frozen=True)
class Text:
    accepts: str = "text"
    longest: int = 4096

    def __call__(self, value: Any) -> str:
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if not isinstance(value, str) or not 0 < len(value) <= self.longest or "\0" in value:
            raise ValueError(f"{shown(value)} is not understood; give {self.accepts}")
        return value


@dataclass(frozen=True)
class File(Text):
    accepts: str = "a file"

    def __call__(self, value: Any) -> str:
        return FileName(super().__call__(value))


class FileName(str):
    """Marks a value as a path, so that the loader can resolve it and outputs can avoid it."""


def as_list(value: Any) -> list[Any]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(value) if isinstance(value, list | tuple) else [value]


def shown(value: Any) -> str:
    """Quote a value for a message, in at most 60 characters."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def counted(count: int, noun: str, plural: str = "") -> str:
    """Write "no frames", "1 frame" or "2 frames"."""
    return f"{count or 'no'} {noun if count == 1 else plural or noun + 's'}"


FLAG = Words(("true", "false"))
AXIS = Words(("x", "y", "z"))


def auto_or(parser: Parser) -> Words:
    return Words(("auto",), parser)


def whole(low: int, high: int) -> Number:
    return Number(low, high, whole=True)


@contextmanager
def refusing(source: object, remedy: str = "") -> Iterator[None]:
    """Turn a parser's ValueError into an InputError that names the option or the place."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{source}: {error}{remedy}") from None


def option_numbers(option: str, given: Any, item: Number, *counts: int) -> tuple[float, ...]:
    """Parse one of `counts` quantities, from a sequence or from a text with commas between them."""
    items = given.strip().strip("[]()").split(",") if isinstance(given, str) else as_list(given)
    with refusing(option), naming_commas(given):
        if len(items) not in counts:
            wanted = " or ".join(map(str, counts)) if len(counts) < 3 else f"up to {max(counts)}"
            raise ValueError(
                f"{counted(len(items), 'value')} given; give {wanted}, and {DECIMAL_POINT}"
            )
        return tuple(map(item, items))


def unknown_key(key: str, known: Iterable[str], location: str) -> InputError:
    nearest = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0)[0]
    return InputError(f"{location}: unknown key {shown(key)}; did you mean {nearest}?")
