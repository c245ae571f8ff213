"""Opening HDF5 files, with every failure turned into a message that a user can act on."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.errors import InputError

SIEVE_BYTES = 4096  # the default reads 64 kB around every short run of a strided selection
_DAMAGE = (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError)
"""h5py raises all of these for a damaged file."""


class Reader:
    """Checked access to the datasets of an open file."""

    def __init__(self, file: h5py.File, path: Path) -> None:
        self._file, self.path = file, path
        self._damaged: dict[str, InputError] = {}

    def error(self, name: str, problem: str, remedy: str = "export the file again") -> InputError:
        return InputError(f"{self.path}: /{name} {problem}; {remedy}")

    @contextmanager
    def _guard(self, name: str) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            problem = f"cannot be read ({str(error)[:120]})"
            raise self.error(name, problem, "the file may be damaged, so copy it again") from None

    def __contains__(self, name: str) -> bool:
        with self._guard(name):
            return self._file.get(name) is not None

    def first(self, *names: str) -> str:
        """The first of these names that is there, or else the first."""
        return next((name for name in names if name in self), names[0])

    def datasets(self, group: str) -> list[str]:
        """All below `group`, by their full names."""
        names: list[str] = []
        with self._guard(group):
            if isinstance(node := self._file.get(group), h5py.Group):
                node.visititems(
                    lambda name, item: (
                        names.append(name) if isinstance(item, h5py.Dataset) else None
                    )
                )
        return [f"{group}/{name}" for name in names if isinstance(name, str)]

    def layout(self, name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
        """Shape and type, without reading."""
        with self._guard(name):
            node = self._file.get(name)
            if not isinstance(node, h5py.Dataset) or node.shape is None:
                raise self.error(name, "is missing")
            return node.shape, node.dtype

    def part(self, name: str, selection: Any) -> Array:
        with self._guard(name):
            return as_complex(np.asarray(self._file[name][selection]))

    def finite_part(self, name: str, selection: Any) -> Array:
        values = self.part(name, selection)
        if not np.isfinite(values).all():
            raise self.error(name, "holds NaN or infinity")
        return values

    def vector(self, name: str, default: Array | None = None) -> Array:
        """Values for x, y and z."""
        if default is not None and name not in self:
            return default
        values = self.array(name).ravel()
        if len(values) != 3:
            raise self.error(name, "must have three entries")
        return values

    def raw(self, name: str) -> Array:
        shape, dtype = self.layout(name)
        if np.prod(shape, dtype=float) * max(dtype.itemsize / 16, 1) > limits.HEADER_ELEMENTS:
            raise self.error(
                name, f"has shape {shape}, over the limit of {limits.HEADER_ELEMENTS} values"
            )
        # HDF5 can take seconds to fail on a text with a damaged length, so each fails only once.
        if name not in self._damaged:
            try:
                return self.part(name, ())
            except InputError as error:
                self._damaged[name] = error
        raise self._damaged[name]

    def array(self, name: str, kinds: str = "biuf", finite: bool = True) -> Array:
        values = self.raw(name)
        if values.dtype.kind not in kinds:
            raise self.error(
                name, "does not hold " + ("numbers" if "c" in kinds else "real numbers")
            )
        if not values.size:
            raise self.error(name, "is empty")
        if finite and not np.isfinite(values).all():
            raise self.error(name, "holds NaN or infinity")
        return values.astype(complex if values.dtype.kind == "c" else float)

    def number(self, name: str, low: float, high: float, default: float | None = None) -> float:
        """A scalar, stored with any shape of one element."""
        if default is not None and name not in self:
            return default
        values = self.array(name)
        if values.size != 1:
            raise self.error(name, f"has shape {values.shape} but must be one number")
        if not low <= values.item() <= high:
            raise self.error(name, f"is {values.item():g}, outside the limits {low:g} to {high:g}")
        return float(values.item())

    def count(self, name: str, high: int, default: int | None = None) -> int:
        value = self.number(name, 1, high, default)
        if value != int(value):
            raise self.error(name, f"is {value:g} but must be a whole number")
        return int(value)

    def flag(self, name: str) -> bool:
        return bool(self.number(name, 0, 1, default=0))

    def texts(self, name: str) -> Array:
        values = self.raw(name)
        texts = [decode(item) for item in values.ravel().tolist()]
        return np.array(texts, dtype=object).reshape(values.shape)

    def text(self, name: str, default: str = "") -> str:
        return ", ".join(self.texts(name).ravel()) if name in self else default


def decode(item: object) -> str:
    if isinstance(item, bytes):
        try:
            return decode(item.decode())
        except UnicodeDecodeError:
            return decode(item.decode("latin-1"))
    return str(item).replace("\0", "").strip()


def as_complex(values: Array) -> Array:
    """A compound of two numbers, under any of the usual names, as complex."""
    names = tuple(name.lower()[:1] for name in values.dtype.names or ())
    if values.dtype.names and names == ("r", "i"):
        return values[values.dtype.names[0]] + 1j * values[values.dtype.names[1]]
    return values


@contextmanager
def open_file(path: Path) -> Iterator[Reader]:
    if not os.path.isfile(path):
        problem = (
            "is a folder; give a file in it"
            if os.path.isdir(path)
            else "no such file; check the path"
        )
        if os.path.isfile(path / "acqp"):
            problem = (
                "is a Bruker scan folder; convert it to MDF first, with MPIFiles.jl's saveasMDF"
            )
        raise InputError(f"{path}: {problem}")
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_sieve_buf_size(SIEVE_BYTES)
    try:
        file = h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY, access))
    except _DAMAGE as error:
        raise InputError(f"{path}: {_why_not_open(error)}") from None
    with file:
        yield Reader(file, path)


def _why_not_open(error: Exception) -> str:
    text, code = str(error), getattr(error, "errno", None)
    if "unable to lock" in text.lower() or code in (errno.EAGAIN, errno.ENOLCK):
        return (
            "the file is locked. Close the program that is writing it; on a network drive that "
            "cannot lock, set HDF5_USE_FILE_LOCKING=FALSE or copy the file to a local disk"
        )
    if code == errno.EACCES:
        return "permission denied; ask for read access"
    if "truncated" in text:
        return "the file is truncated; copy or download it again"
    if "signature not found" in text:
        return "not an HDF5 file, so not an MDF either; check the path"
    return f"the file is damaged ({text[:120]}); copy it again"
