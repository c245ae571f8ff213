"""Opening HDF5 files, with every failure turned into a message that a user can act on."""

import contextlib
import errno
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers blosc, zstd, lz4 and other compression filters)
import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.errors import InputError
from mpirecon.io.formats.linked_files import linked_files

MDF_SUFFIXES = (".mdf", ".h5", ".hdf", ".hdf5")
SIEVE_BYTES = 4096  # the default reads 64 kB around every short run of a strided selection
_ARCHIVES = {  # where a file of each kind has which mark
    "zip": (0, b"PK\x03\x04"),
    "gzip": (0, b"\x1f\x8b\x08"),
    "7z": (0, b"7z\xbc\xaf"),
    "tar": (257, b"ustar"),
}
SMALL_VALUES = 64  # in a dataset that is kept once it has been read
_UNCLOSED = "already open for write"
_DAMAGE = (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError)
"""h5py raises all of these for a damaged file."""


class Reader:
    """Checked access to the datasets of an open file.

    unclosed: the program that wrote the file has not closed it, and may still be writing.
    notes: what its reader should be warned of.
    """

    def __init__(self, file: h5py.File, path: Path, unclosed: bool = False) -> None:
        self._file, self.path, self.unclosed = file, path, unclosed
        self.notes: list[str] = []
        if unclosed:
            self.notes.append(f"{path} was not closed by its writer, so frames may be missing.")
        self._damaged: dict[str, InputError] = {}
        self._nodes: dict[str, Any] = {}  # h5py takes long to find one, and headers are read often
        self._small: dict[str, Array] = {}

    def error(self, name: str, problem: str, remedy: str = "export the file again") -> InputError:
        return InputError(f"{self.path}: /{name} {problem}; {remedy}")

    @contextlib.contextmanager
    def _guard(self, name: str) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            problem = f"cannot be read ({str(error)[:120]})"
            raise self.error(name, problem, "the file may be damaged, so copy it again") from None

    def _node(self, name: str) -> Any:
        """Return the object `name`, or None if it is absent. A broken external link is an error."""
        if name not in self._nodes:
            with self._guard(name):
                for path, problem in linked_files(self._file, name, below=False):
                    if problem:
                        remedy = "put an intact copy of that file there"
                        raise self.error(name, f"is kept in {path}, which {problem}", remedy)
                self._nodes[name] = self._file.get(name)
        return self._nodes[name]

    def __contains__(self, name: str) -> bool:
        return self._node(name) is not None

    def files(self) -> list[Path]:
        """List this file, and each existing one in which it keeps values."""
        with self._guard(""):
            linked = [link.path for link in linked_files(self._file) if os.path.isfile(link.path)]
        return list(dict.fromkeys([self.path, *linked]))

    def first(self, *names: str) -> str:
        """Return the first of `names` that exists, or the very first if none does."""
        return next((name for name in names if name in self), names[0])

    def datasets(self, group: str) -> list[str]:
        """List the full names of all datasets below `group`."""
        names: list[str] = []
        with self._guard(group):
            if isinstance(node := self._node(group), h5py.Group):
                node.visititems(
                    lambda name, item: (
                        names.append(name) if isinstance(item, h5py.Dataset) else None
                    )
                )
        return [f"{group}/{name}" for name in names if isinstance(name, str)]

    def layout(self, name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
        """Return a dataset's shape and type, without reading it."""
        with self._guard(name):
            node = self._node(name)
            if not isinstance(node, h5py.Dataset) or node.shape is None:
                raise self.error(name, "is missing")
            return node.shape, node.dtype

    def stored_values(self, name: str) -> int:
        """Estimate how many values were written. HDF5 fills in the others when they are read."""
        with self._guard(name):
            dataset = self._node(name)
            if dataset.is_virtual:
                layout = dataset.id.get_create_plist()
                try:
                    spaces = map(layout.get_virtual_vspace, range(layout.get_virtual_count()))
                    return sum(space.get_select_npoints() for space in spaces)
                except _DAMAGE:  # an endless series of sources, which sets the size itself
                    return dataset.size
            if dataset.chunks:
                return dataset.id.get_num_chunks() * math.prod(dataset.chunks)
            return dataset.size if dataset.id.get_storage_size() else 0

    def part(self, name: str, selection: Any) -> Array:
        with self._guard(name):
            dataset = self._node(name)
            try:
                return as_complex(np.asarray(dataset[selection]))
            except OSError:
                self._check_filters(name, dataset)
                raise

    def _check_filters(self, name: str, dataset: h5py.Dataset) -> None:
        storage = dataset.id.get_create_plist()
        for code, _, _, label in map(storage.get_filter, range(storage.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise self.error(
                    name,
                    f"needs the HDF5 filter {code} ({decode(label)[:40] or 'unnamed'})",
                    "point HDF5_PLUGIN_PATH at its plugin, or export the file uncompressed",
                ) from None

    def finite_part(self, name: str, selection: Any) -> Array:
        values = self.part(name, selection)
        if not np.isfinite(values).all():
            raise self.error(name, "holds NaN or infinity")
        return values

    def vector(self, name: str, default: Array | None = None) -> Array:
        """Read the three values for x, y and z, as (3,)."""
        if default is not None and name not in self:
            return default
        values = self.array(name).ravel()
        if len(values) != 3:
            raise self.error(name, f"has shape {self.layout(name)[0]} but must have three entries")
        return values

    def raw(self, name: str) -> Array:
        if name in self._small:
            return self._small[name].copy()
        shape, dtype = self.layout(name)
        if np.prod(shape, dtype=float) * max(dtype.itemsize / 16, 1) > limits.HEADER_ELEMENTS:
            raise self.error(
                name, f"has shape {shape}, over the limit of {limits.HEADER_ELEMENTS} values"
            )
        # HDF5 can take seconds to fail on a text with a damaged length, so each fails only once.
        if name not in self._damaged:
            try:
                values = self.part(name, ())
                if values.size <= SMALL_VALUES:
                    self._small[name] = values.copy()
                return values
            except InputError as error:
                self._damaged[name] = error
        raise self._damaged[name]

    def array(self, name: str, kinds: str = "biuf", finite: bool = True) -> Array:
        values = self.raw(name)
        if values.dtype.kind not in kinds:
            raise self.type_error(name, "numbers" if "c" in kinds else "real numbers")
        if not values.size:
            raise self.error(name, "is empty")
        if finite and not np.isfinite(values).all():
            raise self.error(name, "holds NaN or infinity")
        return values.astype(complex if values.dtype.kind == "c" else float)

    def curves(self, name: str, finite: bool = True) -> Array:
        """Read a complex curve for each channel, (C, W). Older files have a last axis of parts."""
        values = self.array(name, "iufc", finite)
        values = np.where(np.isfinite(values), values, 0)
        return np.atleast_2d(values @ [1, 1j] if values.shape[2:] == (2,) else values + 0j)

    def type_error(self, name: str, wanted: str) -> InputError:
        dtype = self.layout(name)[1]
        stored = "text" if h5py.check_string_dtype(dtype) else f"values of type {str(dtype)[:80]}"
        return self.error(name, f"holds {stored}, not {wanted}")

    def number(self, name: str, low: float, high: float, default: float | None = None) -> float:
        """Read a scalar within limits. It may be stored in any shape of one element."""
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

    def plain(self, name: str) -> Array:
        """Read a dataset as it is stored, but with any text decoded."""
        return self.texts(name) if self.layout(name)[1].kind in "OS" else self.raw(name)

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
    """Convert a compound of real and imaginary part, under any usual names, to complex."""
    names = tuple(name.lower()[:1] for name in values.dtype.names or ())
    if values.dtype.names and names == ("r", "i"):
        return values[values.dtype.names[0]] + 1j * values[values.dtype.names[1]]
    return values


@contextlib.contextmanager
def open_file(path: Path, expected: str = "a file that mpirecon wrote") -> Iterator[Reader]:
    """`expected` is what to ask for if this is no HDF5 file."""
    if not os.path.isfile(path):
        problem = (
            "is a folder; give a file in it"
            if os.path.isdir(path)
            else "no such file; check the path"
        )
        if os.path.isfile(path / "acqp"):
            problem = "is a Bruker scan folder; only an HDF5 file will do here"
        raise InputError(f"{path}: {problem}")
    try:
        file, unclosed = _open(path, h5py.h5f.ACC_RDONLY), False
    except _DAMAGE as error:
        try:
            if _UNCLOSED not in str(error):
                raise
            # A writer in SWMR mode keeps the file consistent, however it ends.
            file, unclosed = _open(path, h5py.h5f.ACC_RDONLY | h5py.h5f.ACC_SWMR_READ), True
        except _DAMAGE:
            raise InputError(f"{path}: {_why_not_open(path, error, expected)}") from None
    with file:
        reader = Reader(file, path, unclosed)
        try:
            yield reader
        finally:
            reader._nodes.clear()  # which would keep linked files open


def has_hdf5_signature(path: Path) -> bool:
    """Whether the HDF5 signature stands at the start, or after a user block of 512 · 2ⁿ bytes."""
    if not os.path.isfile(path):
        return False
    with path.open("rb") as file:
        for offset in (0, *(512 << power for power in range(32))):
            file.seek(offset)
            if (found := file.read(8)) in (b"", b"\x89HDF\r\n\x1a\n"):
                return bool(found)
    return False


def _open(path: Path, flags: int) -> h5py.File:
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_sieve_buf_size(SIEVE_BYTES)
    return h5py.File(h5py.h5f.open(os.fsencode(path), flags, access))


def _why_not_open(path: Path, error: Exception, expected: str) -> str:
    text, code = str(error), getattr(error, "errno", None)
    if "unable to lock" in text.lower() or code in (errno.EAGAIN, errno.ENOLCK):
        return (
            "the file is locked. Close the program that is writing it; on a network drive that "
            "cannot lock, set HDF5_USE_FILE_LOCKING=FALSE or copy the file to a local disk"
        )
    if _UNCLOSED in text:
        return (
            "the program that wrote this file never closed it. Once that program has ended, "
            "run 'h5clear -s' of the HDF5 tools on a copy, and use the copy"
        )
    if code == errno.EACCES:
        return "permission denied; ask for read access"
    if "truncated" in text:
        return "the file is truncated; copy or download it again"
    if "signature not found" in text:
        if kind := _archive_kind(path):
            return f"this is a {kind} archive; unpack it, and give {expected}"
        return f"not an HDF5 file; give {expected}"
    return f"the file is damaged ({text[:120]}); copy it again"


def _archive_kind(path: Path) -> str | None:
    """Name the file's archive format, if any. ParaVision's .PvDatasets is a zip archive."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        start = file.read(512)
        return next(
            (kind for kind, (at, mark) in _ARCHIVES.items() if start.startswith(mark, at)), None
        )
    return None
