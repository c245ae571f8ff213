"""Whether an image can be trusted."""

from dataclasses import dataclass
from typing import Literal, get_args

Level = Literal["good", "doubtful", "bad"]
LEVELS: tuple[Level, ...] = get_args(Level)


@dataclass(frozen=True)
class Verdict:
    """A judgement of an image.

    `reason` and `remedy` are whole sentences. A good verdict needs no remedy.
    """

    level: Level
    reason: str
    remedy: str = ""

    @property
    def advice(self) -> str:
        return f"{self.reason} {self.remedy}".strip()

    def __str__(self) -> str:
        return f"{self.level}. {self.advice}"
