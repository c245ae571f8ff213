"""Text from files, made harmless to show."""

import math
import os


def recovered(text: str) -> str:
    """Reassemble UTF-8 characters that an ASCII locale has split into surrogates."""
    try:
        return text.encode(errors="surrogateescape").decode(errors="surrogateescape")
    except UnicodeEncodeError:
        return text


def file_name(text: str) -> str:
    """Encode a name from a UTF-8 file as the file system needs it, even under an ASCII locale."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return os.fsdecode(text.encode(errors="replace"))
    return text


def printable(text: object) -> str:
    """Escape control characters, which could steer a terminal."""
    return "".join(
        c if c.isprintable() else c.encode("unicode_escape").decode() for c in recovered(str(text))
    )


def shortened(text: object, longest: int) -> str:
    """Make text printable, and cut it to `longest` characters."""
    whole = printable(text)
    return whole if len(whole) <= longest else whole[: longest - 1] + "…"


def spreadsheet_cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def with_deviation(value: float, deviation: float | None) -> str:
    """Round a deviation to two digits and the value to match, as in "9230 ± 240"."""
    if not deviation:
        return f"{value:.4g}"
    place = math.floor(math.log10(float(f"{deviation:.2g}"))) - 1
    power = math.floor(math.log10(max(abs(value), deviation)))
    power *= not -4 <= power < 7
    numbers = (round(number, -place) / 10.0**power for number in (value, deviation))
    text = " ± ".join(f"{number:z.{max(power - place, 0)}f}" for number in numbers)
    return f"({text})e{power:+03d}" if power else text


def brief(value: object, digits: int = 5) -> str:
    """Format a parameter's value as it could be typed, with few digits."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(brief(item, digits) for item in value)}]"
    if isinstance(value, bool) or value is None:
        return str(value).lower()
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(value)
