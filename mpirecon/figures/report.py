"""One self-contained HTML page to judge a reconstruction by."""

import base64
from importlib import resources
from typing import Any

import jinja2

from mpirecon.data.findings import describe_estimates
from mpirecon.data.image import Image
from mpirecon.data.signal import CoreResponse, Signal
from mpirecon.diagnosis.judge import Diagnosis
from mpirecon.figures import drawing, image_pictures, render, report_figures
from mpirecon.io.provenance import Provenance
from mpirecon.text import brief, printable


def report(
    name: str,
    signal: Signal,
    core: CoreResponse | None,
    image: Image,
    diagnosis: Diagnosis,
    provenance: Provenance,
) -> str:
    findings = image.findings
    figures = {
        "spectrum": report_figures.spectrum(signal),
        "trajectory": report_figures.trajectory(signal, image.grid),
        "fit": report_figures.fit(signal, diagnosis),
    }
    if core:
        figures["core"] = report_figures.core_response(core)
    parameters = [
        (key, brief(value), brief(findings.uncertainty.get(key, ""), 2))
        for key, value in findings.resolved.items()
    ]
    environment = jinja2.Environment(
        autoescape=True, finalize=_as_text, undefined=jinja2.StrictUndefined
    )
    template = (resources.files("mpirecon.figures") / "report.html").read_text("utf-8")
    return environment.from_string(template).render(
        name=name,
        estimates=describe_estimates(findings),
        diagnostics=findings.diagnostics,
        kept=int(signal.kept.sum()),
        bins=signal.kept.size,
        parameters=parameters,
        provenance=provenance,
        figures={
            key: base64.b64encode(render.to_bytes(figure)).decode()
            for key, figure in figures.items()
        }
        | {"image": base64.b64encode(drawing.png(image_pictures.picture(image, name))).decode()},
    )


def _as_text(value: Any) -> Any:
    return printable(value) if type(value) is str and not value.isprintable() else value
