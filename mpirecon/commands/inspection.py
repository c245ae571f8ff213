"""`inspect`: describing a file in plain values that JSON can hold. Units are SI."""

import os
from dataclasses import asdict
from pathlib import Path

from mpirecon.commands.field_facts import field_facts
from mpirecon.commands.scan_facts import Facts, extent_text, scan_facts
from mpirecon.config.tracer_file import is_tracer_file
from mpirecon.data.findings import describe_estimates
from mpirecon.data.image import Image
from mpirecon.errors import InputError
from mpirecon.io import scans
from mpirecon.io.formats import image_file, intermediates, transfer_files
from mpirecon.io.formats.field_file import is_field_file
from mpirecon.io.formats.hdf5 import Reader, has_hdf5_signature
from mpirecon.io.formats.mdf import scan as mdf_scan
from mpirecon.io.formats.provenance import Provenance, check_format_version
from mpirecon.io.formats.tracer_arrays import read_tracer
from mpirecon.io.images import is_foreign_image, open_image
from mpirecon.measuring.amounts import totals, with_deviations
from mpirecon.measuring.counting import count_total


def describe(path: Path, voxel_size: str | None = None) -> Facts:
    facts: Facts = {"file": str(path)}
    if is_foreign_image(path):
        with open_image(path, voxel_size) as image:
            return facts | _image(image, "image", None)
    if transfer_files.is_touchstone(path):
        return facts | _curves(path)
    is_yaml = path.suffix.lower() in (".yaml", ".yml") and not has_hdf5_signature(path)
    if is_yaml or is_tracer_file(path):  # the tracer's reader explains a faulty YAML file
        return facts | _tracer(path)
    if is_field_file(path):
        return facts | field_facts(path)
    if os.path.isdir(path) and not scans.is_scan_folder(path) and scans.scan_folders(path):
        return facts | _study(path)
    with scans.open_source(path) as file:
        if "stage" in file:
            return facts | _intermediate(file)
        if "concentration" in file or ("reconstruction" in file and "measurement" not in file):
            try:
                image, provenance = image_file.read_image(file), image_file.read_provenance(file)
                kind = "ground truth" if "concentration" in file else "image"
                return facts | _image(image, kind, provenance)
            except InputError as error:
                return facts | {"kind": "image", "problems": [str(error).removeprefix(f"{path}: ")]}
        if "frequencies" in file:
            return facts | _curves(path)
        if "version" not in file:
            mdf_scan.check_is_mdf(file)
        return facts | scan_facts(file)


def _study(path: Path) -> Facts:
    """List the scans of a Bruker study, with the name and a summary for each folder's number."""
    lines = {}
    for folder in scans.scan_folders(path):
        try:
            with scans.open_source(folder) as file:
                facts = scan_facts(file, read_samples=False)
            lines[folder.name] = f"{facts.get('experiment', '')}: {facts['summary']}"
        except InputError as error:
            lines[folder.name] = str(error)
    return {"kind": "Bruker study", "scans": lines}


def _tracer(path: Path) -> Facts:
    found = read_tracer(path)
    return {
        "kind": "tracer",
        "summary": f"The tracer {found.name} acts like {found.tracer}.",
        "scanner": found.scanner,
        "knows_its_iron": found.iron_factor is not None,
    }


def _intermediate(file: Reader) -> Facts:
    check_format_version(file, "format_version", intermediates.FORMAT_VERSION)
    record, signal = intermediates.read_record(file), intermediates.read_signal(file)
    gamma = signal.findings.resolved.get("core.gamma")
    arrays = {"signal/spectra": "images, patches, channels, bins"}
    arrays |= {"core/entries": "images, channels, drive axes, voxels"}
    return {
        "kind": "intermediate",
        "summary": f"Estimated from the scan: {describe_estimates(signal.findings) or 'nothing'}."
        + (f" The core response has gamma = {gamma:.3g}." if isinstance(gamma, float) else ""),
        "stage": file.text("stage"),
        "format_version": file.count("format_version", intermediates.FORMAT_VERSION),
        "images": signal.spectra.count,
        "patches": signal.sequence.patches,
        "kept_bins": int(signal.kept.sum()),
        "shapes": {
            f"{name} ({axes})": list(file.layout(name)[0])
            for name, axes in arrays.items()
            if name in file
        },
        "parameters": record.parameters | signal.findings.resolved,
        "uncertainty": signal.findings.uncertainty,
        "diagnostics": signal.findings.diagnostics,
        "provenance": asdict(record.provenance),
    }


def _image(image: Image, kind: str, provenance: Provenance | None) -> Facts:
    facts: Facts = {"kind": kind, "summary": _image_summary(image)}
    if image.verdict:
        facts |= {"verdict": image.verdict.level, "advice": [image.verdict.advice]}
    amounts = totals(image)
    facts |= {"unit": image.unit, "integral_unit_litres": amounts.pop("amount").value}
    facts |= {key: x for key, x in with_deviations(amounts, "total_").items() if x}
    if len(image.names) > 1:
        facts["tracers"] = [
            {"name": own.names[0], "integral_unit_litres": count_total(own).value}
            for own in image.each_tracer()
        ]
    facts |= {
        "images": image.frames.count,
        "size": image.grid.size.tolist(),
        "fov_m": image.grid.fov.tolist(),
        "center_m": image.grid.centre.tolist(),
    } | ({"frame_interval_s": image.timing.interval} if image.timing.interval else {})
    if provenance:
        findings = image.findings
        facts |= {
            "stage": "deconvolve",
            "parameters": findings.resolved,
            "uncertainty": findings.uncertainty,
        }
        facts |= {"diagnostics": findings.diagnostics, "provenance": asdict(provenance)}
    return facts


def _image_summary(image: Image) -> str:
    grid, axes = image.grid, list(image.grid.axes) or [0]
    count = image.frames.count
    what = f"A {len(axes)}D image" if count == 1 else f"A series of {count} images in {len(axes)}D"
    tracers = f", of {len(image.names)} tracers," if len(image.names) > 1 else ""
    voxels = " x ".join(map(str, grid.size[axes]))
    return f"{what}{tracers} with {voxels} voxels over {extent_text(grid.fov[axes].tolist())}."


def _curves(path: Path) -> Facts:
    curves = transfer_files.read_curves(path)
    return {
        "kind": "transfer function",
        "channels": len(curves.values),
        "points": len(curves.frequencies),
        "frequency_range_hz": curves.frequencies[[0, -1]].tolist(),
        "unit_includes_derivative": bool(curves.with_derivative),
    }
