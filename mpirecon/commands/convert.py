"""Converting a Bruker scan folder to an MDF."""

import math
from collections.abc import Iterator
from pathlib import Path

from mpirecon.config.preprocess import Preprocess
from mpirecon.context import Context
from mpirecon.data.recording import BLOCK_SAMPLES
from mpirecon.errors import InputError
from mpirecon.io.formats.bruker.folder import DATA, folder_files, is_scan_folder, open_folder
from mpirecon.io.formats.hdf5 import MDF_SUFFIXES
from mpirecon.io.formats.hdf5_writing import write_values
from mpirecon.io.formats.provenance import Provenance
from mpirecon.io.store.atomic import Outputs


def run_convert(
    folder: Path, output: Path, context: Context | None = None, command: str = "mpirecon export"
) -> None:
    """Write an MDF with the same samples or spectra as the folder."""
    context = context or Context()
    if not is_scan_folder(folder):
        raise InputError(f"{folder}: not a Bruker scan; give the numbered folder that holds acqp")
    if output.suffix.lower() not in MDF_SUFFIXES:
        raise InputError(
            f"{output}: a Bruker scan becomes an MDF; name it .mdf, or make an image with run"
        )
    inputs = folder_files(folder)
    with (
        Outputs([output], inputs) as outputs,
        open_folder(folder, Preprocess()) as source,
        outputs.hdf5(output) as (file, check),
    ):
        for note in source.notes:
            context.warn(note)
        provenance = Provenance().then(command, inputs)
        write_values(file, source.values)
        data = file.create_dataset(DATA, source.samples.shape, source.samples.dtype)
        blocks = list(_blocks(data.shape, 2 if data.dtype.kind == "c" else 1))
        for block in context.track("Copying the measurement", blocks, len(blocks)):
            data[block] = source.part(DATA, block)
            check()
        provenance.finished(context).write(file, "_provenance")


def _blocks(shape: tuple[int, ...], finest: int) -> Iterator[tuple[slice, ...]]:
    """Yield contiguous selections of bounded size, which split no axis after number `finest`."""
    step = max(BLOCK_SAMPLES // math.prod(shape[1:]), 1)
    for start in range(0, shape[0], step):
        run = slice(start, min(start + step, shape[0]))
        if step == 1 and finest:
            yield from ((run, *rest) for rest in _blocks(shape[1:], finest - 1))
        else:
            yield (run, *[slice(None)] * (len(shape) - 1))
