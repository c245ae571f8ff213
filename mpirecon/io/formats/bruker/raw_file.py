"""Inferring the record count and the sample type of `rawdata.job0`, which has no header."""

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
    table = _likeliest_table(folder, sequence, acqp, counts)
    records, rest = divmod(table.file_bytes, table.row_bytes)
    if records in counts and not rest:
        _check_type(table)
        return table, records
    remedy = "copy the folder again"
    if 0 < records < stated and not rest:
        remedy += f", or if the scan was stopped early, change {stated} to {records} in ACQ_jobs"
    elif table.dtype.itemsize == 2 and not rest and records / 2 in counts:
        remedy += ", or if its samples have 32 bits, set GO_raw_data_format in acqp"
    raise InputError(
        f"{table.path}: has {table.file_bytes} bytes, but acqp describes {stated} records of "
        f"{table.row_bytes} bytes; {remedy}"
    )


def calibration_table(
    folder: Path, sequence: Sequence, acqp: Parameters, records: int, additional: int
) -> Table:
    """Return a calibration's raw file: `records` rows, then perhaps `additional` rows or frames."""
    counts = {records, records + additional, records + additional * sequence.periods}
    table = _likeliest_table(folder, sequence, acqp, counts)
    if not records <= table.file_bytes / table.row_bytes < 2 * records:
        table.expect(records, f"the calibration's {records} records")
    _check_type(table)
    return table


def _likeliest_table(folder: Path, sequence: Sequence, acqp: Parameters, counts: set[int]) -> Table:
    """Try each type that `acqp` names, and then MPIFiles.jl's default, for one of `counts` rows.

    If none fits the file, the first is taken.
    """
    types = []
    for (key, index), names in _WORDS.items():
        if key in acqp:
            name = acqp.words(key, index + 1)[index]
            acqp.require(
                name in names,
                key,
                f"names the type {name[:40]!r}",
                f"only {', '.join(names)} are known, so give an MDF of this scan",
            )
            types.append(names[name])
    types.append("i2" if sequence.averages == 1 else "i4")
    order = ">" if acqp.text("BYTORDA") == "big" else "<"
    width = len(sequence.receivers) * sequence.cycles * sequence.samples
    tables = [Table(folder / RAW, np.dtype(order + name), width) for name in types]
    fitting = (t for t in tables if t.file_bytes / t.row_bytes in counts and _suits_its_type(t))
    return next(fitting, tables[0])


def _suits_its_type(table: Table) -> bool:
    """Whether the highest bits of 32-bit samples suit the table's type, integer or float."""
    if table.dtype.itemsize != 4:
        return True
    words = next(table.read(np.arange(1))).view(table.dtype.str[0] + "i4").astype(np.int64)
    sizes = np.minimum(abs(words), words & 0x7FFFFFFF)  # a float's sign is a bit of its own
    sizes = sizes[sizes > 0]
    return not sizes.size or (sizes.min() >= _MIN_FLOAT_BITS) == (table.dtype.kind == "f")


def _check_type(table: Table) -> None:
    if not _suits_its_type(table):
        seen, name = ("integers", "SGN_INT") if table.dtype.kind == "f" else ("floats", "FLOAT")
        raise InputError(
            f"{table.path}: its values look like {seen}, which acqp does not say; "
            f"if they are, set GO_raw_data_format=GO_32BIT_{name} in a copy of the folder"
        )
