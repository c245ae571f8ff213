"""`inspect`, `compare`, `export` and `config`."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from mpirecon.cli import measuring
from mpirecon.cli import options as o
from mpirecon.cli.console import announce, command_line, reporting, say
from mpirecon.data.readable_unit import readable_unit
from mpirecon.errors import InputError
from mpirecon.text import brief

_UNITS = {  # a key's ending: the factor and name of the unit that it is shown in
    "_t_per_m": (1, "T/m"),
    "_unit_litres": (1, "unit · L"),
    "_hz": (1e-3, "kHz"),
    "_rad": (180 / math.pi, "deg"),
    "_m": (1e3, "mm"),
    "_t": (1e3, "mT"),
    "_s": (1e3, "ms"),
}
_DETAILS = ("format_version", "parameters", "uncertainty", "diagnostics", "provenance")


def inspect(
    file: Annotated[
        Path,
        o.argument("FILE", "A scan, an image, a stage's file, a transfer function or a field."),
    ],
    as_json: o.AsJson = False,
    output: Annotated[
        Path | None, o.option("-o", "--output", metavar="FILE.png", help="Draw a selection field.")
    ] = None,
    voxel_size: o.VoxelSize = None,
) -> None:
    """Describe a file, and say whether a scan can be reconstructed."""
    from mpirecon.commands.field_facts import draw_field
    from mpirecon.commands.inspection import describe

    facts = describe(file, voxel_size)
    if output:
        draw_field(file, output)
        facts |= {"picture": str(output), "advice": ["Use it as scanner.field."]}
    if facts.get("kind") == "intermediate" and not as_json:
        facts = {key: value for key, value in facts.items() if key not in _DETAILS}
    if "unit" in facts and not as_json:
        facts["unit"] = readable_unit(facts["unit"])
    for line in _json(facts, 2).splitlines() if as_json else _outline(facts):
        say(line)


def compare(
    image: o.Image,
    reference: Annotated[Path, o.argument("REFERENCE", "Another image, or a ground truth.")],
    output: Annotated[
        Path | None,
        o.option("-o", "--output", metavar="FILE.png", help="Draw both and their difference."),
    ] = None,
    min_psnr: Annotated[
        float | None, o.option("--min-psnr", metavar="DB", help="Exit with 1 below this PSNR.")
    ] = None,
    min_ssim: Annotated[
        float | None, o.option("--min-ssim", metavar="X", help="Exit with 1 below this SSIM.")
    ] = None,
    absolute: o.Absolute = False,
    tracer: o.OneTracer = None,
    as_json: o.AsJson = False,
    voxel_size: o.VoxelSize = None,
) -> None:
    """Score an image against a reference by PSNR and SSIM, on the reference's grid."""
    from mpirecon.commands.images import run_compare

    tracers = run_compare(image, reference, output, not absolute, tracer, voxel_size)
    rows = []
    for name, scores in tracers:
        limits = ((scores.psnr, min_psnr), (scores.ssim, min_ssim))
        met = all(limit is None or value >= limit for value, limit in limits)
        rows.append(asdict(scores) | {"passed": met})
        if not as_json:
            label = f"{name}: " if len(tracers) > 1 else ""
            judged = min_psnr is not None or min_ssim is not None
            say(
                f"{label}PSNR {scores.psnr:.2f} dB, SSIM {scores.ssim:.4f}, "
                f"scale {scores.scale:.4g}{(': passed' if met else ': FAILED') if judged else ''}"
            )
    passed = all(row["passed"] for row in rows)
    if as_json:
        result = min(rows, key=lambda row: row["psnr"]) | {"passed": passed}
        if len(rows) > 1:
            result["tracers"] = [{"name": t[0]} | row for t, row in zip(tracers, rows, strict=True)]
        say(_json(result))
    raise typer.Exit(0 if passed else 1)


def export(
    sources: Annotated[
        list[Path],
        o.argument("SOURCE...", "Images, a stage's file, a tracer file or a Bruker scan."),
    ],
    outputs: Annotated[
        list[Path],
        o.option(
            "-o",
            "--output",
            metavar="FILE",
            help="The file to write: .nii, .nii.gz, .dcm, .tif, .png, .pdf, .svg, .gif, .html or "
            ".mdf; repeatable.",
        ),
    ],
    frame: o.OneFrame = None,
    plane: Annotated[
        str | None,
        o.option("--slice", metavar="AXIS=PLACE", help="Only this slice, such as z=2mm."),
    ] = None,
    tracer: o.OneTracer = None,
    limits: Annotated[
        str | None,
        o.option("--range", metavar="LOW,HIGH", help="The ends of a figure's colour scale."),
    ] = None,
    is_log: Annotated[bool, o.option("--log", help="Make the colour scale logarithmic.")] = False,
    spheres: measuring.Spheres = None,
    boxes: measuring.Boxes = None,
    labels: measuring.Labels = None,
    regions: measuring.Regions = None,
    anatomy: o.Anatomy = None,
    kind: Annotated[
        Literal["time-to-peak", "area", "peak", "transit-time"] | None,
        o.option(
            "--map", metavar="KIND", help="Map a series' time-to-peak, area, peak or transit-time."
        ),
    ] = None,
    injection: Annotated[
        str | None,
        o.option("--injection", metavar="TIME", help="A map's time zero. Default: 0 s."),
    ] = None,
    baseline: Annotated[
        str | None,
        o.option(
            "--baseline",
            metavar="FROM,TO",
            help="The interval whose mean a map subtracts. Default: all before the injection.",
        ),
    ] = None,
    reference: Annotated[
        Path | None,
        o.option(
            "--reference", metavar="FILE.dcm", help="Add a DICOM export to this image's study."
        ),
    ] = None,
    voxel_size: o.VoxelSize = None,
    like: Annotated[
        Path | None,
        o.option("--like", metavar="SCAN", help="For a tracer file: a scan with the sequence."),
    ] = None,
    frequencies: Annotated[
        str | None,
        o.option("--frequency", metavar="F,...", help="The system functions to draw, as 75kHz."),
    ] = None,
    point: Annotated[
        str | None, o.option("--point", metavar="X,Y,Z", help="Where to draw the point spread.")
    ] = None,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
) -> None:
    """Write images as NIfTI, DICOM, TIFF, a figure, GIF or HTML.

    A Bruker scan becomes an MDF, a stage's file a figure, and a tracer file a system matrix (.mdf)
    or a figure of its system functions.
    """
    from mpirecon.commands.convert import run_convert
    from mpirecon.commands.export import FIGURES, Look, run_export
    from mpirecon.commands.given_regions import GivenRegions
    from mpirecon.commands.matrix_export import run_matrix_export
    from mpirecon.commands.model_picture import draw_model
    from mpirecon.commands.selection import Selection
    from mpirecon.commands.stage_pictures import export_stage
    from mpirecon.config.tracer_file import is_tracer_file
    from mpirecon.config.values import Number, option_numbers
    from mpirecon.io.formats.intermediates import is_intermediate
    from mpirecon.io.images import is_foreign_image

    if (injection or baseline) and not kind:
        raise InputError("--injection and --baseline are for a map; give --map too")

    def numbers(option: str, text: str | None, unit: str, *counts: int) -> Any:
        parser = Number(-1e30, 1e30, unit)
        return option_numbers(f"{option} {text}", text, parser, *counts) if text else ()

    (start,) = numbers("--injection", injection or "0", "s", 1)
    before = numbers("--baseline", baseline, "s", 2) or None
    selection = Selection(tracer, frame, plane, kind or "", start, before)
    ends = numbers("--range", limits, "", 2) or (None, None)
    look, source = (
        Look(ends, is_log, GivenRegions(spheres, boxes, labels, regions), anatomy),
        sources[0],
    )
    is_tracer, is_scan = is_tracer_file(source), source.is_dir() and not is_foreign_image(source)
    if is_tracer != bool(like) or (not like and (frequencies or point or config or assignments)):
        raise InputError(
            f"{source}: a tracer file needs --like SCAN, such as its calibration's"
            if is_tracer
            else f"{source}: only a tracer file takes --like, --frequency, --point, -c and --set"
        )
    if not (is_tracer or is_scan or is_intermediate(source)):
        run_export(sources, outputs, selection, look, reference, voxel_size)
    elif len(sources) > 1 or (selection, look, reference) != (Selection(), Look(), None):
        raise InputError(f"{source}: is not an image, and is exported whole; give only -o FILE")
    elif not (is_tracer or is_scan):
        export_stage(source, outputs)
    else:
        settings = o.load_config(config, assignments, [source] * is_tracer)
        hertz = numbers("--frequency", frequencies, "Hz", *range(1, 9))
        place = numbers("--point", point, "m", 1, 2, 3)
        with reporting(quiet=False) as context:
            for path in outputs:
                if not like:
                    run_convert(source, path, context, command_line())
                elif path.suffix.lower() in FIGURES:
                    draw_model(like, path, hertz, place, settings, context)
                else:
                    run_matrix_export(like, path, settings, context, command_line())
    announce(outputs)


def config(
    name: Annotated[str | None, o.argument("[NAME]", "A stock config, or 'defaults'.")] = None,
) -> None:
    """Print a stock config as a starting point, or list them."""
    from mpirecon.config.loading import stock_configs
    from mpirecon.config.reference import defaults_as_yaml

    texts = {"defaults": defaults_as_yaml()} | {
        stem: path.read_text("utf-8") for stem, path in stock_configs().items()
    }
    if name is None:
        for stem, text in texts.items():
            say(f"{stem:<{max(map(len, texts)) + 2}}{text.splitlines()[0].lstrip('# ')}")
    elif (stem := name.removesuffix(".yaml")) in texts:
        print(texts[stem], end="")
    else:
        raise InputError(f"{name}: no such stock config; choose from {', '.join(texts)}")


def _outline(facts: Mapping[str, Any], indent: str = "", factor: float = 1) -> Iterator[str]:
    """Yield the facts as indented lines, in the units of `_UNITS`."""
    for key, value in facts.items():
        if key.startswith("motion_curve"):  # drawn in the picture, and listed by --json
            continue
        label, scale = _label(key) if not indent or "." not in key else (key, 1)
        if value == [] or value == {}:
            yield f"{indent}{label}: none"
        elif isinstance(value, Mapping):
            yield f"{indent}{label}:"
            yield from _outline(value, indent + "  ", scale)
        elif (
            isinstance(value, list)
            and isinstance(value[0], Mapping | str)
            and len(str(value[0])) > 12
        ):
            yield f"{indent}{label}:"
            for item in value:
                yield f"{indent}  - " + (
                    item if isinstance(item, str) else ", ".join(_outline(item))
                )
        else:
            yield f"{indent}{label}: {_shown(value, scale * factor)}"


def _label(key: str) -> tuple[str, float]:
    if key == "motion_rate_hz":
        return "motion rate (Hz)", 1
    for ending, (factor, unit) in _UNITS.items():
        if key.endswith(ending):
            return f"{key.removesuffix(ending).replace('_', ' ')} ({unit})", factor
    return key.replace("_", " "), 1


def _shown(value: Any, factor: float) -> str:
    if isinstance(value, list):
        return f"[{', '.join(_shown(item, factor) for item in value)}]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return brief(value * factor if isinstance(value, float) else value)


def _json(facts: object, indent: int | None = None) -> str:
    """Write NaN and infinity, which JSON lacks, as null."""
    return json.dumps(json.loads(json.dumps(facts), parse_constant=lambda _: None), indent=indent)
