"""The errors that a user can put right."""


class InputError(Exception):
    """A file or parameter cannot be used. The message names it and says what to do."""


class ParameterError(InputError):
    """A parameter does not suit the scan. Callers that know where `key` was set add that."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


class ScanError(InputError):
    """The data cannot be reconstructed. Callers that know the file add its name."""


class OutputError(Exception):
    """An output could not be written, through no fault of the input: a full disk, say."""
