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
from numpy.typing import ArrayLike

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.data.frames import Frames
from mpirecon.errors import InputError
from mpirecon.io.formats.checked import CheckedFile
from mpirecon.io.formats.linked_files import linked_files

MDF_SUFFIXES = (".mdf", ".h5", ".hdf", ".hdf5")
SIEVE_BYTES = 4096  # the default reads 64 kB around every short run of a strided selection
_ARCHIVES = {  # where a file of each kind has which mark; ParaVision's .PvDatasets is a zip
    "zip": (0, b"PK\x03\x04"),
    "gzip": (0, b"\x1f\x8b\x08"),
    "7z": (0, b"7z\xbc\xaf"),
    "tar": (257, b"ustar"),
}
_UNCLOSED = "already open for write"
_CAUSES = {  # why a file does not open, by words in HDF5's message
    "unable to lock": "the file is locked. Close the program that is writing it; on a network "
    "drive that cannot lock, set HDF5_USE_FILE_LOCKING=FALSE or copy the file to a local disk",
    _UNCLOSED: "the program that wrote this file never closed it. Once that program has ended, "
    "run 'h5clear -s' of the HDF5 tools on a copy, and use the copy",
    f"errno = {errno.EACCES},": "permission denied; ask for read access",
    "truncated": "the file is truncated; copy or download it again",
}
Shape = tuple[int | None, ...]
"""None stands for any length."""
_DAMAGE = (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError)
"""h5py raises all of these for a damaged file."""


class Reader(CheckedFile):
    """Checked access to the datasets of an open file.

    unclosed: the program that wrote the file has not closed it, and may still be writing.
    notes: what its reader should be warned of.
    """

    def __init__(self, file: h5py.File, path: Path, unclosed: bool = False) -> None:
        self._file, self.path, self.unclosed = file, path, unclosed
        self.notes = [f"{path} was not closed by its writer, so frames may be missing."] * unclosed
        self._nodes: dict[str, Any] = {}  # h5py takes long to find one, and headers are read often
        self._values: dict[str, Array | InputError] = {}

    def label(self, name: str) -> str:
        return f"/{name}"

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
                node = self._file.get(name)
                # Only a gap in the file, or values that lie elsewhere, can hide a missing file.
                is_elsewhere = isinstance(node, h5py.Dataset) and (node.is_virtual or node.external)
                if node is None or is_elsewhere:
                    for path, problem in linked_files(self._file, name, below=False):
                        self.require(
                            not problem,
                            name,
                            f"is kept in {path}, which {problem}",
                            "put an intact copy of that file there",
                        )
                self._nodes[name] = node
        return self._nodes[name]

    def __contains__(self, name: str) -> bool:
        return self._node(name) is not None

    def files(self) -> list[Path]:
        """List this file, and each existing one in which it keeps values."""
        with self._guard(""):
            linked = [path for path, _ in linked_files(self._file) if os.path.isfile(path)]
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
            self.require(
                isinstance(node, h5py.Dataset) and node.shape is not None, name, "is missing"
            )
            return node.shape, node.dtype

    def written_share(self, name: str) -> float:
        """Estimate the share of a dataset that was written. HDF5 reads the rest as zeros."""
        with self._guard(name):
            dataset = self._node(name)
            if dataset.is_virtual:
                layout = dataset.id.get_create_plist()
                # An endless series of sources cannot be counted, and sets the size itself.
                with contextlib.suppress(*_DAMAGE):
                    spaces = map(layout.get_virtual_vspace, range(layout.get_virtual_count()))
                    return sum(space.get_select_npoints() for space in spaces) / dataset.size
            if dataset.chunks:
                return dataset.id.get_num_chunks() * math.prod(dataset.chunks) / dataset.size
            return float(dataset.is_virtual or dataset.id.get_storage_size() > 0)

    def part(self, name: str, selection: Any) -> Array:
        with self._guard(name):
            dataset = self._node(name)
            try:
                return _as_complex(np.asarray(dataset[selection]))
            except OSError:
                storage = dataset.id.get_create_plist()
                for code, _, _, label in map(storage.get_filter, range(storage.get_nfilters())):
                    self.require(
                        h5py.h5z.filter_avail(code),
                        name,
                        f"needs the HDF5 filter {code} ({_decode(label)[:40] or 'unnamed'})",
                        "point HDF5_PLUGIN_PATH at its plugin, or export the file uncompressed",
                    )
                raise

    def frames(self, name: str, shape: Shape, kinds: str = "iuf") -> Frames:
        """Read a dataset (frames, *shape) on demand."""

        def read(start: int, stop: int) -> Array:
            values = self.part(name, slice(start, stop))
            self.require(np.isfinite(values).all(), name, "holds NaN or infinity")
            return values

        count, *stored = self._checked_layout(name, (None, *shape), kinds)
        return Frames(count, tuple(stored), read)

    def _checked_layout(self, name: str, shape: Shape | None, kinds: str) -> tuple[int, ...]:
        """Return the shape of a dataset that must have `shape`, and one of NumPy's `kinds`."""
        stored = self.layout(name)[0]
        self.require_kind(name, kinds)
        self.require(0 not in stored, name, "is empty")
        if shape is not None:
            self.require(
                len(shape) == len(stored)
                and all(n in (None, m) for n, m in zip(shape, stored, strict=True)),
                name,
                f"has shape {stored}, not ({', '.join(str(n or 'any') for n in shape)})",
            )
        return stored

    def require_kind(self, name: str, kinds: str) -> str:
        """Return NumPy's letter for the type of a dataset, which must be one of `kinds`."""
        dtype = self.layout(name)[1]
        if (kind := _as_complex(np.zeros(0, dtype)).dtype.kind) not in kinds:
            stored = "text" if h5py.check_string_dtype(dtype) else f"values of type {dtype!s:.80}"
            raise self.error(name, f"holds {stored}, not {'real ' * ('c' not in kinds)}numbers")
        return kind

    def vector(self, name: str, default: Array | None = None) -> Array:
        """Read the three values for x, y and z, as (3,)."""
        values = self.array(name, default=default)
        self.require(
            values.size == 3, name, f"has shape {values.shape} but must have three entries"
        )
        return values.ravel()

    def vectors(self, name: str) -> Array:
        """Read a list of such vectors as (N, 3), whichever way round it is stored."""
        values = np.atleast_2d(self.array(name).squeeze())
        self.require(
            values.ndim == 2 and 3 in values.shape,
            name,
            f"has shape {self.layout(name)[0]}, not (positions, 3)",
        )
        return values if values.shape[1] == 3 else values.T

    def axis_order(self, name: str) -> str:
        """Read the order of a grid's axes, the fastest first."""
        order = self.text(name, "xyz").lower()
        self.require(sorted(order) == list("xyz"), name, "is not an order of x, y and z")
        return order

    def raw(self, name: str) -> Array:
        """Read a whole dataset. A failure is kept too, since HDF5 can take seconds to fail."""
        if name not in self._values:
            shape, dtype = self.layout(name)
            self.require(
                math.prod(shape) * max(dtype.itemsize / 16, 1) <= limits.HEADER_ELEMENTS,
                name,
                f"has shape {shape}, over the limit of {limits.HEADER_ELEMENTS} values",
            )
            try:
                self._values[name] = self.part(name, ())
            except InputError as error:
                self._values[name] = error
        if isinstance(values := self._values[name], InputError):
            raise values
        return values

    def array(
        self,
        name: str,
        kinds: str = "biuf",
        finite: bool = True,
        shape: Shape | None = None,
        default: ArrayLike | None = None,
    ) -> Array:
        """Read numbers as float or complex. Without a `default`, the dataset must exist."""
        if default is not None and name not in self:
            return np.asarray(default, float)
        self._checked_layout(name, shape, kinds)
        values = self.raw(name)
        self.require(not finite or np.isfinite(values).all(), name, "holds NaN or infinity")
        return values.astype(complex if values.dtype.kind == "c" else float)

    def curves(self, name: str, finite: bool = True) -> Array:
        """Read a complex curve for each channel, (C, W). Older files have a last axis of parts."""
        values = self.array(name, "iufc", finite)
        values = np.where(np.isfinite(values), values, 0)
        return np.atleast_2d(values @ [1, 1j] if values.shape[2:] == (2,) else values + 0j)

    def number(self, name: str, low: float, high: float, default: float | None = None) -> float:
        """Read a scalar within limits. It may be stored in any shape of one element."""
        values = self.array(name, default=default)
        self.require(values.size == 1, name, f"has shape {values.shape} but must be one number")
        return self._within(name, values.item(), low, high)

    def count(self, name: str, high: int, default: int | None = None) -> int:
        return self._whole(name, self.number(name, 1, high, default))

    def flag(self, name: str) -> bool:
        return bool(self.number(name, 0, 1, default=0))

    def texts(self, name: str) -> Array:
        values = self.raw(name)
        texts = [_decode(item) for item in values.ravel().tolist()]
        return np.array(texts, dtype=object).reshape(values.shape)

    def plain(self, name: str) -> Array:
        """Read a dataset as it is stored, but with any text decoded."""
        return self.texts(name) if self.layout(name)[1].kind in "OS" else self.raw(name)

    def text(self, name: str, default: str = "") -> str:
        return ", ".join(self.texts(name).ravel()) if name in self else default


def _decode(item: object) -> str:
    try:
        text = item.decode() if isinstance(item, bytes) else str(item)
    except UnicodeDecodeError as error:
        text = error.object.decode("latin-1")
    return text.replace("\0", "").strip()


def _as_complex(values: Array) -> Array:
    """Convert a compound of real and imaginary part, under any usual names, to complex."""
    names = tuple(name.lower()[:1] for name in values.dtype.names or ())
    if values.dtype.names and names == ("r", "i"):
        return values[values.dtype.names[0]] + 1j * values[values.dtype.names[1]]
    return values


@contextlib.contextmanager
def open_file(path: Path, expected: str = "a file that mpirecon wrote") -> Iterator[Reader]:
    """`expected` is what to ask for if this is no HDF5 file."""
    try:
        file, unclosed = _open(path)
    except _DAMAGE as error:
        raise InputError(f"{path}: {_why_not_open(path, str(error), expected)}") from None
    reader = Reader(file, path, unclosed)
    try:
        yield reader
    finally:
        reader._nodes.clear()  # which would keep linked files open
        file.close()


def holds(path: Path, *names: str) -> bool:
    """Whether `path` is an HDF5 file with all these objects."""
    if not has_hdf5_signature(path):
        return False
    with open_file(path) as file:
        return all(name in file for name in names)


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


def _open(path: Path) -> tuple[h5py.File, bool]:
    """Return the file, and whether its writer has not closed it."""
    if not os.path.isfile(path):  # HDF5 would wait at a pipe
        raise FileNotFoundError
    name, access = os.fsencode(path), h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_sieve_buf_size(SIEVE_BYTES)
    try:
        return h5py.File(h5py.h5f.open(name, h5py.h5f.ACC_RDONLY, access)), False
    except OSError as error:
        if _UNCLOSED in str(error):  # a writer in SWMR mode keeps its file consistent
            with contextlib.suppress(*_DAMAGE):
                return h5py.File(h5py.h5f.open(name, h5py.h5f.ACC_SWMR_READ, access)), True
        raise


def _why_not_open(path: Path, message: str, expected: str) -> str:
    if os.path.isfile(path / "acqp"):
        return "is a Bruker scan folder; only an HDF5 file will do here"
    if os.path.isdir(path):
        return "is a folder; give a file in it"
    if not os.path.isfile(path):
        return "no such file; check the path"
    if "signature not found" not in message:
        known = (cause for words, cause in _CAUSES.items() if words in message.lower())
        return next(known, f"the file is damaged ({message[:120]}); copy it again")
    with path.open("rb") as file:
        start = file.read(512)
    for kind, (at, mark) in _ARCHIVES.items():
        if start.startswith(mark, at):
            return f"this is a {kind} archive; unpack it, and give {expected}"
    return f"not an HDF5 file; give {expected}"
