"""Arguments and options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from mpirecon.config.loading import Layer
    from mpirecon.config.model import Config


def option(*names: str, help: str, metavar: str | None = None, **more: Any) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False, **more)


def argument(metavar: str, help: str, **more: Any) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False, **more)


def complete_key(incomplete: str) -> list[str]:
    from mpirecon.config.model import KEYS

    return [key for key in KEYS if key.startswith(incomplete)]


Scan = Annotated[Path, argument("SCAN", "An MDF scan, or a Bruker scan folder.")]
Image = Annotated[Path, argument("IMAGE", "An image: MDF, NIfTI, TIFF, or a DICOM file or folder.")]
Output = Annotated[Path, option("-o", "--output", metavar="FILE", help="The file to write.")]
Folder = Annotated[Path, option("-o", "--output", metavar="DIR", help="The folder to write to.")]
ConfigFile = Annotated[
    list[str] | None,
    option(
        "-c", "--config", metavar="FILE", help="A parameter file, or a stock config; repeatable."
    ),
]
Assignments = Annotated[
    list[str] | None,
    option(
        "--set",
        metavar="SECTION.KEY=VALUE",
        help="Set a parameter; repeatable.",
        autocompletion=complete_key,
    ),
]
Background = Annotated[
    Path | None, option("--background", metavar="EMPTY.mdf", help="A scan of the empty scanner.")
]
Tracers = Annotated[
    list[Path] | None,
    option("--tracer", metavar="FILE", help="A tracer file from calibrate; one for each tracer."),
]
SystemMatrices = Annotated[
    list[Path] | None,
    option(
        "--system-matrix", metavar="FILE", help="A measured system matrix; one for each tracer."
    ),
]
Scanner = Annotated[
    Path | None,
    option(
        "--scanner",
        metavar="FILE",
        help="A tracer file of this scanner; the tracer itself is estimated from the scan.",
    ),
]
Report = Annotated[
    Path | None,
    option(
        "--report", metavar="FILE.html", help="Also write a page to browse and judge the image."
    ),
]
Anatomy = Annotated[
    Path | None,
    option("--anatomy", metavar="FILE.nii", help="An MR or CT image to show beneath the tracer."),
]
Exports = Annotated[
    list[Path] | None,
    option("--export", metavar="FILE", help="Also write .nii, .dcm, .tif or .gif; repeatable."),
]
SaveConfig = Annotated[
    Path | None,
    option(
        "--save-config", metavar="FILE.yaml", help="Save the estimated receive chain as a config."
    ),
]
Threads = Annotated[
    int | None,
    option("--threads", metavar="N", min=1, help="Threads to use. Default: the cores, up to 8."),
]
Device = Annotated[
    str,
    option(
        "--device", metavar="DEVICE", help="Where a learned denoiser runs: cpu (default) or cuda."
    ),
]
Quiet = Annotated[bool, option("-q", "--quiet", help="Show only warnings and errors.")]
Verbose = Annotated[
    bool, option("-v", "--verbose", help="Also show the solvers' weights and condition numbers.")
]
Absolute = Annotated[
    bool, option("--absolute", help="Score the values as they are, fitting no scale.")
]
OneTracer = Annotated[
    str | None,
    option("--tracer", metavar="NAME", help="Only this tracer of the image: its name or number."),
]
OneFrame = Annotated[
    int | None, option("--frame", metavar="N", help="Only this frame of a series, counted from 1.")
]
VoxelSize = Annotated[
    str | None,
    option(
        "--voxel-size",
        metavar="X,Y,Z",
        help="Replace the voxel size of a NIfTI, DICOM or TIFF, as in 0.5mm,0.5mm,1mm.",
    ),
]
AsJson = Annotated[bool, option("--json", help="Print JSON, for scripts.")]
WorkerCount = Annotated[
    int | None,
    option(
        "-j", "--workers", metavar="N", min=1, help="Local processes. Default: cores / threads."
    ),
]
WorkerThreads = Annotated[
    int, option("--threads", metavar="N", min=1, help="Threads of each worker. Default: 1.")
]
Scheduler = Annotated[
    str | None,
    option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
]


def layers(
    files: list[str] | None,
    assignments: list[str] | None,
    tracers: list[Path] | None = None,
    matrices: list[Path] | None = None,
    scanner: Path | None = None,
) -> tuple["Layer", "Layer"]:
    """The parameters from -c, and those from --set, --tracer, --system-matrix and --scanner."""
    from mpirecon.config.loading import Setting, assignment_layer, file_layer
    from mpirecon.config.model import MODEL_KEYS

    given = [*map(str, tracers or ())], [*map(str, matrices or ())], scanner and str(scanner)
    models = {key: Setting(x, "--set") for key, x in zip(MODEL_KEYS, given, strict=True) if x}
    return file_layer(*(files or [])), assignment_layer(assignments or []) | models


def load_config(files: list[str] | None, assignments: list[str] | None, *models: Any) -> "Config":
    from mpirecon.config.loading import build_config

    return build_config(*layers(files, assignments, *models))
