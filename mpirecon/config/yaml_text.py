"""YAML as people save it, read into plain containers that remember their lines.

Scalars stay text: each parameter's own parser decides what `1e-6`, `010`, `no` or `y` mean.
"""

import itertools
import re
from collections.abc import Callable, Container, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml

from mpirecon import limits
from mpirecon.config.commas import DECIMAL_POINT, Items
from mpirecon.config.text_files import read_text
from mpirecon.errors import InputError
from mpirecon.text import recovered

_PATH = re.compile(r"[A-Za-z]:.*|\.*\\.*|.*\.\w{1,5}")
_BASE64_LINES = re.compile(r"H4sI[\w+/]{72}(?:\s+[\w+/]{76})++", re.ASCII)  # of a gzip stream
_STAND_IN = "\ue000"  # a character for private use
_LIST_TEXT_LENGTH = 2000  # characters of a list in which a decimal comma is looked for
_BACKSLASH = (
    "in double quotes a backslash starts an escape; put a Windows path in single quotes or none, "
    "or write it with /"
)


class Table(dict[str, Any]):
    """A mapping that records the location of each key, such as "a.yaml, line 3"."""

    def __init__(self, values: Mapping[str, Any] | None = None, location: str = "") -> None:
        super().__init__(values or {})
        self.locations = dict.fromkeys(self, location)

    def part(self, keys: Container[str]) -> "Table":
        """Return the entries that have one of these keys."""
        part = Table({key: value for key, value in self.items() if key in keys})
        part.locations = self.locations
        return part


def read_yaml(path: Path) -> Any:
    """Read a YAML file as tables, lists and strings. An empty file gives None."""
    return parse_yaml(read_text(path, limits.TRACER_BYTES, "check the path"), str(path))


@lru_cache(maxsize=4)  # a run asks several times for each of up to four tracer files
def parse_yaml(text: str, source: str, numbered: bool = True) -> Any:
    """Parse text from `source`. Callers share the result, and must not change it."""
    # A tracer file's arrays would take PyYAML seconds, so they go round it.
    encoded = found[0] if (found := _BASE64_LINES.search(text)) else _STAND_IN
    lines_before = text.count("\n", 0, found.start()) if found else 0
    text, lines_taken = text.replace(encoded, _STAND_IN, 1), encoded.count("\n")

    def location(line: int) -> str:
        line += lines_taken if line > lines_before else 0
        return f"{source}, line {line + 1}" if numbered else source

    if len(text) > limits.YAML_BYTES:
        raise InputError(f"{source}: over the limit of {limits.YAML_BYTES} bytes; split it")
    text = _normalised(recovered(text), location)
    try:
        documents = [node for node in yaml.compose_all(text, yaml.BaseLoader) if node.value]
    except yaml.MarkedYAMLError as error:
        if (start := error.context_mark) and re.match(r'"[^\n]*\\', text[start.index :]):
            raise InputError(f"{location(start.line)}: {_BACKSLASH}") from None
        line = error.problem_mark.line if error.problem_mark else 0
        raise InputError(
            f"{location(line)}: not valid YAML ({error.problem}); "
            "check the indentation, brackets and the space after each colon"
        ) from None
    except yaml.reader.ReaderError as error:
        where = location(text.count("\n", 0, error.position))
        raise InputError(f"{where}: holds a control character; remove it") from None
    except RecursionError:
        raise InputError(f"{source}: nested over the limit of {limits.YAML_DEPTH} levels") from None
    except (ValueError, OverflowError):
        raise InputError(f"{source}: {_BACKSLASH}") from None
    if len(documents) > 1:
        where = location(documents[1].start_mark.line)
        raise InputError(f"{where}: a second YAML document starts here; keep one per file")
    return _containers(documents[0], text, location, encoded) if documents else None


def _containers(root: yaml.Node, text: str, location: Callable[[int], str], encoded: str) -> Any:
    """Turn nodes into containers, counting them because aliases can multiply without bound."""
    counter = itertools.count(1)

    def build(node: yaml.Node, depth: int) -> Any:
        where = location(node.start_mark.line)
        if next(counter) > limits.YAML_NODES or depth > limits.YAML_DEPTH:
            raise InputError(f"{where}: over the limit on values or nesting; check the aliases")
        if isinstance(node, yaml.MappingNode):
            return table_of(node, depth)
        typed = text[node.start_mark.index : node.end_mark.index]
        if isinstance(node, yaml.SequenceNode):
            items = Items(build(item, depth + 1) for item in node.value)
            items.text = typed[:_LIST_TEXT_LENGTH]
            return items
        if getattr(node, "style", "") == '"' and _is_mangled_path(typed[1:-1]):
            raise InputError(f"{where}: {_BACKSLASH}")
        return node.value.replace(_STAND_IN, encoded, 1)

    def table_of(node: yaml.MappingNode, depth: int) -> Table:
        table = Table()
        for key_node, value_node in node.value:
            key, where = key_node.value, location(key_node.start_mark.line)
            if not isinstance(key, str):
                raise InputError(f"{where}: a key must be a plain name")
            if key[:1].isdigit() and not value_node.value:
                _check_comma(text[: key_node.start_mark.index][-40:], key[:40], where)
            if (key := key.strip()) in table:
                raise InputError(f"{where}: {key} is also set at {table.locations[key]}; keep one")
            table[key], table.locations[key] = build(value_node, depth + 1), where
        merged = table.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, Table):
                raise InputError(f"{table.locations['<<']}: << must refer to a mapping")
            for key in other.keys() - table.keys():
                table[key], table.locations[key] = other[key], other.locations[key]
        return table

    return build(root, 0)


def _is_mangled_path(quoted: str) -> bool:
    r"""Whether it is like "C:\temp\new.mdf": valid YAML, but with a tab and a line break."""
    escapes = set(re.findall(r"\\(.)", quoted))
    return bool(escapes - set('\\"xuU') and _PATH.fullmatch(quoted))


def _check_comma(before: str, key: str, where: str) -> None:
    """Refuse a decimal comma, as in {share: 0,6}, which YAML reads as 0 and a key 6."""
    if number := re.search(r"[-+]?\d+,$", before):
        raise InputError(f"{where}: {number[0] + key!r} has a decimal comma; {DECIMAL_POINT}")


def _normalised(text: str, location: Any) -> str:
    """Undo what editors and web pages do to plain text."""
    text = re.sub(r"\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)  # pasted with its Markdown fence
    text = text.translate({0xA0: " ", 0x202F: " ", 0x200B: None})
    text = re.sub(r"(?<=[\s\[,])[“‘„]([^\n]*?)[”’“](?=\s*(?:[\],#\n]|$))", r'"\1"', text)
    tabs, spaces = (re.search(rf"^{indent}[ \t]*[^\s#]", text, re.M) for indent in (r" *\t", " "))
    if tabs and spaces:
        where = location(text.count("\n", 0, tabs.start()))
        raise InputError(f"{where}: indented with a tab, and elsewhere with spaces; use spaces")
    return text.replace("\t", "  ")
