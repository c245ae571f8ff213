"""The default config, generated from the parameters' definitions."""

import textwrap
from dataclasses import fields

from mpirecon.config.model import SECTIONS
from mpirecon.text import brief


def defaults_as_yaml() -> str:
    lines = ["# Every parameter at its default."]
    for name, section in SECTIONS.items():
        lines.append(f"\n{name}:")
        for field in fields(section):
            comment = field.metadata["text"].replace("`", "")
            lines += textwrap.wrap(comment, 96, initial_indent="  # ", subsequent_indent="  # ")
            lines.append(
                f"  {field.name}: {brief(field.default, 17 if field.name == 'drive_phase' else 5)}"
            )
    return "\n".join(lines) + "\n"
