"""The picture of a stage's file, as it is written beside that or by `export`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mpirecon.commands.export import FIGURES, check_export_name
from mpirecon.figures import drawing, signal_pictures
from mpirecon.io.formats import intermediates
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.store.atomic import Outputs
from mpirecon.io.store.ownership import OutputKind

STAGE_PICTURE = OutputKind("picture of a stage")


def stage_picture(path: Path) -> drawing.Picture:
    with open_file(path) as file:
        stored, coil = intermediates.read_stage(file), intermediates.read_signal(file).reference
    signal, estimates = stored.signal, stored.estimates
    if stored.core:
        title = f"The core response at γ = {stored.core.gamma:.3g}"
        body = signal_pictures.core_response(stored.core)
    elif stored.stage == "adapt":
        title = f"The adaption at τ = {', '.join(f'{1e6 * tau:.3g}' for tau in estimates.tau)} µs"
        pair = np.array([signal.reference / estimates.chain.response(signal.sequence.omega), coil])
        body = signal_pictures.over_time(signal, pair, ("before", "after"), 900)
    else:
        title = f"The spectrum: {signal.kept.sum()} of {signal.kept.size} bins are kept"
        body = signal_pictures.spectrum(signal, coil)
    return drawing.below([drawing.text(title, drawing.LARGE), body], centred=True, gap=6)


def export_stage(path: Path, targets: Sequence[Path]) -> None:
    with Outputs(targets, [path]) as outputs:
        for target in targets:
            check_export_name(target, known=FIGURES)
            outputs.write(
                target, drawing.encoded(stage_picture(path), target.suffix), STAGE_PICTURE
            )
