"""Writing a tracer file, for people to read as well."""

import math
from collections.abc import Mapping

from mpirecon.config.tracer_file import FORMAT_VERSION
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.io.formats.saved_config import flow
from mpirecon.physics.particles import Species
from mpirecon.physics.sequence import AXIS_NAMES


def tracer_as_yaml(
    found: TracerCalibration, settings: Mapping[str, object], notes: list[str]
) -> str:
    """`settings` are the keys of `preprocess` that the fit depends on. `notes` become comments."""
    material = found.tracer.material
    frequencies = ", ".join(f"{value / 1e3:.6g} kHz" for value in found.drive_frequencies)
    lines = [
        "# A tracer, as fitted by 'mpirecon calibrate'. Use it with --tracer.",
        *(f"# {ascii(note)[1:-1]}" for note in notes),
        f"format: {FORMAT_VERSION}",
        f"name: {flow(found.name)}",
        "kinds:  # they mimic the signal, and need not be the particles that a microscope shows",
        *(
            f"  - {{{_kind(kind)}}}"
            for kind in sorted(found.tracer.species, key=lambda k: -k.share)
        ),
        "material:",
        f"  saturation_magnetization: {material.saturation_magnetization / 1e3:g} kA/m",
        f"  temperature: {material.temperature:g} K",
        "chain:",
        f"  delay: {(found.delay or 0) * 1e6:.5f} us",
        f"  phase: {math.degrees(found.phase or 0):.3f} deg",
        *(f"  gain_{AXIS_NAMES[axis]}: {gain:.5g}" for axis, gain in found.gains.items()),
        "scanner:",
        *([f"  name: {flow(found.scanner)}"] if found.scanner else []),
        f"  drive_frequencies: [{frequencies}]",
        "fit:",
        f"  misfit: {found.misfit:.3g}  # the residual over the noise",
        f"  unexplained: {found.unexplained:.2g}  # share of the signal",
    ]
    if found.static_field:
        lines.append(f"  static_field: {found.static_field * 1e3:.4g} mT  # at the sample")
    if found.iron_factor:
        lines.append(f"iron_factor: {found.iron_factor:.5g}  # mol(Fe)/L per image unit")
    if settings:
        lines.append("preprocess:  # defaults for every scan that is given this file")
        lines += [f"  {name}: {flow(value)}" for name, value in settings.items()]
    return "\n".join(lines) + "\n"


def _kind(kind: Species) -> str:
    text = f"share: {kind.share:.5g}, diameter: {kind.diameter * 1e9:.3f} nm"
    text += f", relaxation: {kind.relaxation}"
    if kind.relaxation != "neel":
        return f"{text}, tau: {kind.tau * 1e6:.5g} us"
    text += f", anisotropy: {kind.anisotropy:.5g} J/m^3"
    if kind.easy_axis is None:
        return f"{text}, exponent: {kind.exponent:.3f}"
    return f"{text}, easy_axis: [{', '.join(f'{part:.4f}' for part in kind.easy_axis)}]"
