"""Running a sweep or a calibration, and saving a figure."""

import logging
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from PIL.Image import Quantize

from mpirecon.commands.calibrate import SampleFacts, run_calibrate
from mpirecon.commands.study.sweep import Point, Subject, Sweep, run_sweep
from mpirecon.commands.study.sweep_axes import Axes
from mpirecon.commands.study.sweep_outputs import table
from mpirecon.commands.study.workers import Workers
from mpirecon.config.loading import build_config, file_layer, mapping_layer
from mpirecon.context import Context
from mpirecon.errors import InputError, OutputError
from mpirecon.figures import render
from mpirecon.figures.drawing import Picture, below, encoded, painted, text
from mpirecon.io.store.atomic import Outputs
from mpirecon.runtime import running
from tools.scenes import Settings


def sweep(subjects: Sequence[Subject], axes: Axes, config: str | None, settings: Settings) -> Sweep:
    if (result := _sweep(subjects, axes, config, settings)).failures:
        raise InputError(result.failures[0].message)
    return result


def reconstruct(subjects: Sequence[Subject], config: str | None, settings: Settings) -> list[Point]:
    """A point that fails has no image, and its cell `message` says why."""
    points = _sweep(subjects, {}, config, settings).points
    return [points[index,] for index in range(len(subjects))]


def _sweep(
    subjects: Sequence[Subject], axes: Axes, config: str | None, settings: Settings
) -> Sweep:
    layers = [file_layer(config), mapping_layer(settings, "the figure's settings")]
    return run_sweep(subjects, axes, layers, Workers(), Context())


def calibrate(point: Subject, size: tuple[float, ...], output: Path, settings: Settings) -> Path:
    """Write the tracer file `output`, as `mpirecon calibrate` does, for a sample of `size` (m)."""
    config = build_config(mapping_layer(settings, "the figure's settings"))
    with running() as context:
        run_calibrate([point.scan], point.background, SampleFacts(size), output, config, context)
    return output


def save(
    folder: Path,
    name: str,
    figure: Figure | Picture,
    results: Sweep | str | None = None,
    summary: str = "",
) -> None:
    """NAME.png and NAME.pdf, with a table, such as a sweep's, and a summary if there are any."""
    contents: dict[str, bytes | str] = {
        kind: encoded(figure, f".{kind}")
        if isinstance(figure, Picture)
        else render.to_bytes(figure, kind)
        for kind in ("png", "pdf")
    }
    if results:
        contents["csv"] = results if isinstance(results, str) else table(results)
    contents |= {"txt": summary + "\n"} if summary else {}
    with Outputs([folder / f"{name}.{kind}" for kind in contents]) as outputs:
        for kind, content in contents.items():
            outputs.write(folder / f"{name}.{kind}", content)
    print(f"Wrote {folder / name}.png and .pdf", flush=True)


def write_small_png(path: Path, picture: Picture) -> None:
    """Write a picture for the manual, with a palette of 256 colours."""
    painted(picture).quantize(method=Quantize.MAXCOVERAGE).save(path, optimize=True)
    print(f"Wrote {path}")


def titled(picture: Picture, *lines: str) -> Picture:
    return below([*map(text, lines), picture], centred=True, gap=4)


def denoiser_label(name: str | None) -> str:
    """For a figure of the paper's method, whose own denoiser is DRUNet."""
    return "with DRUNet" if name == "drunet" else f"denoiser '{name}' in place of DRUNet"


def microseconds(tau: float) -> str:
    return f"{tau * 1e6:g} µs"


def run_tool(main: Callable[[], None]) -> None:
    logging.basicConfig(format="%(message)s")
    try:
        main()
    except (InputError, OutputError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
