"""One self-contained HTML page to look at an image and to judge it by."""

import base64
import hashlib
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from mpirecon.data.anatomy import Anatomy
from mpirecon.data.findings import describe_diagnostics, describe_estimates
from mpirecon.data.image import Image
from mpirecon.figures import drawing, image_pictures, signal_pictures, viewer_data
from mpirecon.figures.colours import Scale, table
from mpirecon.figures.panels import Panel
from mpirecon.figures.planes import View, planes_of
from mpirecon.figures.plots import LEFT, Axis
from mpirecon.figures.signal_pictures import SignalCheck
from mpirecon.io.formats.provenance import Provenance
from mpirecon.measuring.amounts import describe_total, shown_unit, total_curves
from mpirecon.measuring.estimator import Estimator
from mpirecon.measuring.from_data import detection_limits
from mpirecon.text import brief, printable

CURVE_PIXELS = 900


def report(
    name: str,
    image: Image,
    provenance: Provenance | None,
    anatomy: Anatomy | None = None,
    check: SignalCheck | None = None,
) -> str:
    """Render the HTML page. Without `check`, as for a saved image, it omits the signal's plots."""
    findings, totals = image.findings, total_curves(image)
    strongest = int(totals.sum(axis=1).argmax())
    picks = viewer_data.shown_frames(image, strongest)
    scales = image_pictures.QUICK_LOOK.scales([image])
    data = viewer_data.viewer_data(image, scales, picks, strongest, anatomy)
    figures = {"overview": image_pictures.picture(image, name)}
    if image.frames.count > 1:
        figures["totals"], times = (
            image_pictures.totals_plot(image, CURVE_PIXELS),
            image.timing.times,
        )
        along = LEFT + CURVE_PIXELS * Axis(times.min(), times.max()).shares(times[picks])
        data["marks"] = (along / figures["totals"].width).tolist()
    if plots := image_pictures.rate_plots(image, CURVE_PIXELS):
        figures["motion"] = plots[0]
    if image.condensed:
        figures["limits"] = _limits(image, Estimator.of(image.condensed))
    if check:
        figures["fit"] = signal_pictures.fit(check)
        figures["snr"] = signal_pictures.signal_to_noise(check.signal, check.used)
    script = _resource("report.js")
    environment = jinja2.Environment(
        autoescape=True, finalize=_as_text, undefined=jinja2.StrictUndefined
    )
    return environment.from_string(_resource("report.html")).render(
        name=name,
        image=image,
        planes=planes_of(image.grid),
        data=data,
        anatomy_missed=anatomy is not None and data["anatomy"] is None,
        facts=_facts(image),
        check=check,
        parameters=[
            (key, brief(value), brief(findings.uncertainty.get(key, ""), 2))
            for key, value in findings.resolved.items()
        ],
        provenance=provenance,
        figures={key: _base64(drawing.png(figure)) for key, figure in figures.items()},
        style=_resource("report.css"),
        script=script,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
    )


def _facts(image: Image) -> list[tuple[str, str]]:
    label = "Total amount" if image.frames.count == 1 else "Mean total amount"
    facts = [
        (f"{label} of {tracer.names[0]}" if len(image.names) > 1 else label, describe_total(tracer))
        for tracer in image.each_tracer()
    ]
    facts += describe_diagnostics(image.findings)
    estimates = describe_estimates(image.findings)
    if estimates and image.findings.diagnostics.get("has_signal", True):
        facts.append(("Estimated from the scan", estimates))
    return facts


def _limits(image: Image, estimator: Estimator) -> drawing.Picture:
    """Map the detection limit. Of a volume, the middle slice is shown."""
    (factor, unit), grid = shown_unit(image), image.grid
    limits = factor * detection_limits(image, estimator)[..., None]
    limits[~np.isfinite(limits) | (limits <= 0)] = np.nan
    low, high = np.nanpercentile(np.r_[limits.ravel(), [1] * int(np.isnan(limits).all())], [0, 99])
    view = View((0, 1), grid.size[2] // 2) if len(grid.axes) == 3 else View.usual(grid)
    scale = Scale(0, (low, max(high, 2 * low)), table(0, 1), is_log=True)
    return image_pictures.sheet(
        [[Panel(limits, grid, view, view.title(grid))]], [scale], 320, f"detection limit ({unit})"
    )


def _resource(name: str) -> str:
    return (resources.files("mpirecon.figures") / name).read_text("utf-8")


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _as_text(value: Any) -> Any:
    return printable(value) if type(value) is str and not value.isprintable() else value
