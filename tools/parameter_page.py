"""The manual's page of parameters, generated from their definitions."""

from dataclasses import fields

from mpirecon.config.model import SECTIONS
from mpirecon.text import brief

INTRODUCTION = """\
# Parameters

Generated from the code by `make docs`.

Give parameters in a YAML file (`-c FILE`) or as `--set section.key=value`. Later ones win: the
defaults, those stored in an intermediate input, each `-c` in turn, then `--set`.
`mpirecon config` lists the stock configs, which `-c` takes by name, and `mpirecon config defaults`
prints a file to edit.

```yaml
particles:
  diameter: 19 nm
adapt:
  tau: [2 us, 1.5 us]
grid.size: [51, 45]
```

- A bare number is in SI units. Units such as `nm`, `us`, `mT`, `deg` and `°C` are understood.
- A list per channel or axis takes one value for all, one for each that is used, or one for each
  of x, y and z. The exception is `simulate.drive_amplitude`, which lists the axes that are driven.
- A relative path is looked for beside its parameter file, then in the working folder.
- Symbols are those of the paper.
"""


def manual_page() -> str:
    lines = [INTRODUCTION.rstrip()]
    for name, section in SECTIONS.items():
        lines += [
            "",
            f"## {name}",
            "",
            "| key | symbol | default | accepts | meaning |",
            "|---|---|---|---|---|",
        ]
        for field in fields(section):
            cells = (
                f"`{field.name}`",
                field.metadata["symbol"],
                f"`{brief(field.default)}`",
                field.metadata["parser"].accepts,
                field.metadata["text"],
            )
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"
