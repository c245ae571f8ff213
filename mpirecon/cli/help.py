"""The layout of a command's `--help`."""

from typing import Any

from typer.core import TyperCommand


class PlainHelp(TyperCommand):
    """Placeholders as they are declared, without typer's braces, types and number ranges."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [str(item.metavar) for item in self.params if _is_argument(item)]
        needed = [
            f"{min(item.opts, key=len)} {item.metavar}"
            for item in self.params
            if item.required and not _is_argument(item)
        ]
        return [*arguments, *needed, "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for item in self.get_params(ctx):
            flags = "" if _is_argument(item) else ", ".join(sorted(item.opts, key=len))
            row = f"{flags} {item.metavar or ''}".strip(), getattr(item, "help", None) or ""
            sections["Options" if flags else "Arguments"].append(row)
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)


def _is_argument(item: Any) -> bool:
    return bool(item.param_type_name == "argument")
