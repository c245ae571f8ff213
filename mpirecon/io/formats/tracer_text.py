"""Writing a tracer file, for people to read as well."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from mpirecon.config.tracer_file import FORMAT_VERSION
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.io.formats.saved_config import flow
from mpirecon.io.formats.tracer_arrays import encoded_arrays
from mpirecon.physics.particles import Species
from mpirecon.physics.sequence import AXIS_NAMES


def tracer_as_yaml(
    calibration: TracerCalibration, settings: Mapping[str, object], notes: list[str]
) -> str:
    """Format a tracer file. `notes` become comments.

    `settings` are the keys of `preprocess` that the fit depends on. They must hold the diagonal of
    the gradient's map, since only its shear is written under `fields`.
    """
    material, fields = calibration.tracer.material, calibration.fields
    shear = fields.gradient_map / fields.gradient_map.diagonal()[:, None]
    frequencies = ", ".join(f"{value / 1e3:.6g} kHz" for value in calibration.drive_frequencies)
    lines = [
        "# A tracer and its scanner, as fitted by 'mpirecon calibrate'. Use it with --tracer.",
        *(f"# {''.join(c if c.isprintable() else '?' for c in note)}" for note in notes),
        f"format: {FORMAT_VERSION}",
        f"name: {flow(calibration.name)}",
        "kinds:  # they mimic the signal, and need not be the particles that a microscope shows",
        *(f"  - {{{', '.join(_species(species))}}}" for species in calibration.tracer.species),
        "material:",
        f"  saturation_magnetization: {material.saturation_magnetization / 1e3:.10g} kA/m",
        f"  temperature: {material.temperature:.10g} K",
        "chain:",
        f"  delay: {(calibration.delay or 0) * 1e6:.6f} us",
        f"  phase: {math.degrees(calibration.phase or 0):.4f} deg",
        *(f"  gain_{AXIS_NAMES[axis]}: {gain:.6g}" for axis, gain in calibration.gains.items()),
        *(
            []
            if calibration.coupling is None
            else [f"  coupling: {flow(calibration.coupling.ravel())}"]
        ),
        "fields:  # how they differ from the header's, beyond preprocess.gradient_scale",
        f"  shear: {flow(np.round(shear, 9).ravel() + 0)}",
        f"  origin: {flow(fields.origin + 0)}  # m",
        f"  drive_gain: {flow(fields.drive_gain)}",
        f"  drive_phase: {flow(fields.drive_phase + 0)}  # rad",
        "scanner:",
        *([f"  name: {flow(calibration.scanner)}"] if calibration.scanner else []),
        f"  drive_frequencies: [{frequencies}]",
        "fit:",
        f"  misfit: {calibration.misfit:.3g}  # the residual over the noise",
        f"  unexplained: {calibration.unexplained:.2g}"
        "  # the share of the signal that is not predicted",
        f"  static_field: {calibration.static_field * 1e3:.4g} mT  # at the samples",
        f"  thickness: {flow(calibration.thickness)}  # m",
    ]
    if calibration.iron_factor:
        lines.append(f"iron_factor: {calibration.iron_factor:.5g}  # mol(Fe)/L per image unit")
    if settings:
        lines.append("preprocess:  # defaults for every scan that is given this file")
        lines += [f"  {name}: {flow(value)}" for name, value in settings.items()]
    lines.append("arrays: |  # fitted receive chain and residual; do not edit from here on")
    lines += [f"  {line}" for line in encoded_arrays(calibration)]
    return "\n".join(lines) + "\n"


def _species(species: Species) -> Iterator[str]:
    yield f"share: {species.share:.6g}"
    yield f"diameter: {species.diameter * 1e9:.5g} nm"
    yield f"relaxation: {species.relaxation}"
    if species.relaxation != "neel":
        yield f"tau: {species.tau * 1e6:.5g} us"
        if species.relaxation == "field-dependent":
            yield f"relaxation_field: {species.relaxation_field * 1e3:.5g} mT"
        return
    yield f"anisotropy: {species.anisotropy:.5g} J/m^3"
    if species.alignment is not None:
        yield f"alignment: {species.alignment:.5g}"
    elif species.easy_axis is not None:
        yield f"easy_axis: {flow(species.easy_axis)}"
    else:
        yield f"exponent: {species.exponent:.5g}"
