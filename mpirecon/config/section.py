"""How a parameter is defined: as a field of a section, which is a frozen dataclass."""

from dataclasses import field
from typing import Any

from mpirecon.config.values import Parser


def parameter(default: Any, parser: Parser, description: str, symbol: str = "") -> Any:
    """Define a field with its parser, its line in the manual and its symbol in the paper."""
    return field(
        default=default, metadata={"parser": parser, "text": description, "symbol": symbol}
    )
