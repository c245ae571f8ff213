"""Which code this is: its version for people, and its checksum for caches and batches."""

import functools
import hashlib
import os
import re
from pathlib import Path

UNTAGGED = "0.3.0.dev0"  # until there is a git tag such as v0.3.0
STAMP = "version.txt"  # filled in by a build or by `git archive`
PACKAGE = Path(__file__).parent
_DESCRIPTION = re.compile(r"(?:v(\d+(?:\.\d+)*)(?:-(\d+)-g| ))?([0-9a-f]{7,40})(-dirty)?")


@functools.cache
def version() -> str:
    """Return 0.3.0 at a tag, 0.3.0.post2+g1a2b3c4 after it, and with .dirty after an edit."""
    return version_of(description())


def description() -> str:
    """Return `git describe` of the checkout, or as stamped into this copy; else ""."""
    if (PACKAGE.parent / ".git").exists():
        import subprocess

        command = ["git", "describe", "--tags", "--long", "--always", "--dirty", "--match=v[0-9]*"]
        own = {name: value for name, value in os.environ.items() if name[:4] != "GIT_"}
        try:
            return subprocess.run(
                command, cwd=PACKAGE, env=own, capture_output=True, text=True, check=True
            ).stdout.strip()
        except (OSError, subprocess.SubprocessError):
            return ""
    stamp = PACKAGE / STAMP
    return stamp.read_text("ascii").strip() if stamp.is_file() else ""


def version_of(described: str) -> str:
    """Convert the output of `git describe`, which a hash may follow, to a PEP 440 version."""
    if not (match := _DESCRIPTION.match(described) or _DESCRIPTION.match(described[-40:])):
        return UNTAGGED
    tag, distance, commit, dirty = match.groups()
    number = f"{tag}.post{distance}" if int(distance or 0) else tag or UNTAGGED
    local = f"+g{commit[:7]}" + ".dirty" * bool(dirty)
    return number if number == tag and not dirty else number + local


@functools.cache
def code_checksum(folder: Path = PACKAGE) -> str:
    """SHA-256 of the source and the weights in `folder`, the same for a checkout and its wheel."""
    checksum = hashlib.sha256()
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if name != "__pycache__")
        for name in sorted(names):
            if name.endswith((".py", ".npz")) and not name.startswith("."):
                content = Path(parent, name).read_bytes()
                checksum.update(f"{name} {len(content)} ".encode(errors="replace") + content)
    return checksum.hexdigest()
