"""Inferring the record count and the sample type of `rawdata.job0`, which has no header."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from mpirecon.errors import InputError
from mpirecon.io.formats.bruker.parameters import Parameters
from mpirecon.io.formats.bruker.samples import Table
from mpirecon.io.formats.bruker.sequence import Sequence, has_named_jobs

RAW = "rawdata.job0"
MAX_RECORDS = 2**40
_WORDS = {  # the keys that may name the type, the most specific first, each with its index
    ("ACQ_ScanPipeJobSettings", 1): {"STORE_32bit_signed": "i4", "STORE_64bit_float": "f8"},
    ("GO_raw_data_format", 0): {
        "GO_16BIT_SGN_INT": "i2",
        "GO_32BIT_SGN_INT": "i4",
        "GO_32BIT_FLOAT": "f4",
    },
    ("ACQ_word_size", 0): {"_16_BIT": "i2", "_32_BIT": "i4"},
}
_MIN_FLOAT_BITS = 2**29  # the bits of any float above 1e-19, as an integer; samples cross zero


def scan_table(folder: Path, sequence: Sequence, acqp: Parameters) -> tuple[Table, int]:
    """Return a scan's raw file as a table, and its number of records.

    ACQ_jobs may count records or whole frames. The size of the file tells which.
    """
    stated = acqp.whole("ACQ_jobs", 1, MAX_RECORDS, index=7 - has_named_jobs(acqp))
    counts = {stated, stated * sequence.periods}
    tables = _possible_tables(folder, sequence, acqp)
    for table in tables:
        if _holds(table, counts) and _suits_its_type(table):
            return table, table.file_bytes // table.row_bytes
    raise _size_error(tables[0], stated, counts, acqp)


def calibration_table(
    folder: Path, sequence: Sequence, acqp: Parameters, records: int, additional: int
) -> Table:
    """Return a calibration's raw file: `records` rows, then perhaps `additional` rows or frames."""
    tables = _possible_tables(folder, sequence, acqp)
    counts = {records, records + additional, records + additional * sequence.periods}
    table = next((t for t in tables if _holds(t, counts) and _suits_its_type(t)), tables[0])
    if not 0 <= table.file_bytes - records * table.row_bytes < records * table.row_bytes:
        table.expect(records, f"the calibration's {records} records")
    if not _suits_its_type(table):
        raise _wrong_type(table, acqp)
    return table


def _possible_tables(folder: Path, sequence: Sequence, acqp: Parameters) -> list[Table]:
    """List the raw file in each type that `acqp` names, and last in MPIFiles.jl's default."""
    types = []
    for (key, index), names in _WORDS.items():
        if key in acqp:
            if (name := acqp.words(key, index + 1)[index]) not in names:
                remedy = f"only {', '.join(names)} are known, so give an MDF of this scan"
                raise acqp.error(key, f"names the type {name[:40]!r}", remedy)
            types.append(names[name])
    types.append("i2" if sequence.averages == 1 else "i4")
    order = ">" if acqp.text("BYTORDA") == "big" else "<"
    width = len(sequence.receivers) * sequence.cycles * sequence.samples
    return [Table(folder / RAW, np.dtype(order + name), width) for name in types]


def _holds(table: Table, counts: Collection[int]) -> bool:
    return table.file_bytes in [count * table.row_bytes for count in counts]


def _suits_its_type(table: Table) -> bool:
    """Whether the highest bits of 32-bit samples suit the table's type, integer or float."""
    if table.dtype.itemsize != 4:
        return True
    words = next(table.read(range(1))).view(table.dtype.str[0] + "i4").astype(np.int64)
    sizes = np.minimum(abs(words), words & 0x7FFFFFFF)  # a float's sign is a bit of its own
    sizes = sizes[sizes > 0]
    return not sizes.size or (sizes.min() >= _MIN_FLOAT_BITS) == (table.dtype.kind == "f")


def _wrong_type(table: Table, acqp: Parameters) -> InputError:
    seen, name = ("integers", "SGN_INT") if table.dtype.kind == "f" else ("floats", "FLOAT")
    return InputError(
        f"{table.path}: its values look like {seen}, which {acqp.path.name} does not say; "
        f"if they are, set GO_raw_data_format=GO_32BIT_{name} in a copy of the folder"
    )


def _size_error(table: Table, stated: int, counts: Collection[int], acqp: Parameters) -> InputError:
    if _holds(table, counts):
        return _wrong_type(table, acqp)
    records, rest = divmod(table.file_bytes, table.row_bytes)
    remedy = "copy the folder again"
    if 0 < records < stated and not rest:
        remedy += f", or if the scan was stopped early, change {stated} to {records} in ACQ_jobs"
    elif table.dtype.itemsize == 2 and not rest and records / 2 in counts:
        remedy += ", or if its words have 32 bits, say so by GO_raw_data_format in acqp"
    return InputError(
        f"{table.path}: has {table.file_bytes} bytes, but acqp describes {stated} records of "
        f"{table.row_bytes} bytes; {remedy}"
    )
