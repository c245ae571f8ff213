"""ParaVision's parameter files, a dialect of JCAMP-DX."""

import contextlib
import os
import re
from pathlib import Path

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.text_files import read_text
from mpirecon.io.formats.checked import CheckedFile

_DIMENSIONS = re.compile(r"\(\s[\d\s,]*\)")  # without the blank, it would be a structure
_WORD = re.compile(r"@(\d{1,9})\*\(\s*([^\s()]*)\s*\)|<[^<>]*>|[^\s(),<>]+")
_MAX_WORDS = 4 * limits.PERIODS_PER_FRAME


class Parameters(CheckedFile):
    """The records of one file, each parsed when it is asked for. An absent file has none."""

    remedy = "copy the folder again"

    def __init__(self, path: Path) -> None:
        self.path = path
        self._records = (
            _records(read_text(path, limits.PARAMETER_FILE_BYTES, self.remedy))
            if os.path.isfile(path)
            else {}
        )

    def __contains__(self, key: str) -> bool:
        return key in self._records

    def mentions(self, text: str) -> bool:
        return any(text in "".join(lines) for lines in self._records.values())

    def text(self, key: str) -> str:
        """Return a text value with its wrapped lines joined, or "" if the key is absent."""
        return "".join(self._records.get(key, [])).strip().removeprefix("<").removesuffix(">")

    def words(self, key: str, fewest: int = 1) -> list[str]:
        """Return the values of an array or of structures as one flat list, with runs expanded."""
        self.require(key in self, key, "is missing", "give the folder of a complete MPI scan")
        words: list[str] = []
        for match in _WORD.finditer(" ".join(self._records[key])):
            count, word = (int(match[1]), match[2]) if match[1] else (1, match[0])
            self.require(
                len(words) + count <= _MAX_WORDS, key, f"has more than {_MAX_WORDS} values"
            )
            words += [word] * count
        self.require(len(words) >= fewest, key, f"has only {len(words)} of its {fewest} values")
        return words

    def numbers(self, key: str, count: int | None = None) -> Array:
        """Return the first `count` numbers of a record, or all of them."""
        return np.array([self._number(key, word) for word in self.words(key, count or 1)[:count]])

    def number(self, key: str, low: float, high: float, index: int = 0) -> float:
        return self._within(key, self._number(key, self.words(key, index + 1)[index]), low, high)

    def whole(
        self, key: str, low: int, high: int, default: int | None = None, index: int = 0
    ) -> int:
        if default is not None and key not in self:
            return default
        return self._whole(key, self.number(key, low, high, index))

    def axes(self, key: str) -> Array:
        """Return a record of Yes and No as a flag for each of x, y and z."""
        words = self.words(key, 3)[:3]
        self.require(
            {"Yes"} <= set(words) <= {"Yes", "No"},
            key,
            f"is {' '.join(words)[:40]!r}, which selects none of x, y and z",
        )
        return np.array(words) == "Yes"

    def _number(self, key: str, word: str) -> float:
        with contextlib.suppress(ValueError):
            if abs(value := float(word)) < 1e30:
                return value
        raise self.error(key, f"holds {word[:40]!r}, which is not a usable number")


def _records(text: str) -> dict[str, list[str]]:
    """Split the text into the lines of each value, by key and without the dimensions."""
    records: dict[str, list[str]] = {}
    lines: list[str] = []
    for line in re.split(r"\r?\n", text):
        if line.startswith("##"):
            key, _, first = line.removeprefix("##").removeprefix("$").partition("=")
            lines = records[key.strip()] = [] if _DIMENSIONS.fullmatch(first.strip()) else [first]
        elif not line.startswith("$$"):
            lines.append(line)
    return records
