"""The form in which every reader refuses a value: the file, the entry, its fault and the remedy."""

from pathlib import Path

from mpirecon.errors import InputError


class CheckedFile:
    """A file with named entries. `remedy` is the advice of an error that gives none of its own."""

    path: Path
    remedy = "export the file again"

    def label(self, name: str) -> str:
        """Return what a message calls the entry `name`."""
        return name

    def error(self, name: str, problem: str, remedy: str = "") -> InputError:
        return InputError(f"{self.path}: {self.label(name)} {problem}; {remedy or self.remedy}")

    def require(self, condition: object, name: str, problem: str, remedy: str = "") -> None:
        if not condition:
            raise self.error(name, problem, remedy)

    def _within(self, name: str, value: float, low: float, high: float) -> float:
        self.require(
            low <= value <= high, name, f"is {value:g}, outside the limits {low:g} to {high:g}"
        )
        return float(value)

    def _whole(self, name: str, value: float) -> int:
        self.require(value % 1 == 0, name, f"is {value:g} but must be a whole number")
        return int(value)
