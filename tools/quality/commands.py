"""Running `mpirecon` as a user does, once for each output file."""

import json
import subprocess
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path

from tools.scenes import Settings

TIME_LIMIT = 1800  # s; a command that takes longer counts as crashed
REFUSED = 2  # the exit status for bad input


@dataclass(frozen=True)
class Run:
    """status: the exit status. message: the last line of an error. seconds: on the clock."""

    status: int
    message: str
    seconds: float


def make(output: Path, *arguments: object, settings: Settings | None = None) -> Run:
    """Run a command with `-o output`, unless a record beside that says that it has been run."""
    record = output.with_name(f"{output.name}.json")
    if record.exists():
        return Run(**json.loads(record.read_text("utf-8")))
    output.parent.mkdir(parents=True, exist_ok=True)
    words = [*map(str, arguments), "-q", "-o", str(output)]
    for key, value in (settings or {}).items():
        words += ["--set", f"{key}={value}"]
    start = time.perf_counter()
    try:
        done = subprocess.run(
            [sys.executable, "-m", "mpirecon", *words, "--threads", "1"],
            capture_output=True,
            text=True,
            timeout=TIME_LIMIT,
        )
        status, lines = done.returncode, done.stderr.strip().splitlines() or [""]
    except subprocess.TimeoutExpired:
        status, lines = 1, [f"no end after {TIME_LIMIT} s"]
    if status in (130, -2, -15) or lines[-1].endswith("terminated"):  # stopped, and so no result
        raise KeyboardInterrupt
    run = Run(status, lines[-1] if status else "", round(time.perf_counter() - start, 1))
    draft = record.with_suffix(".part")
    draft.write_text(json.dumps(asdict(run)), "utf-8")
    draft.replace(record)
    print(f"{output}: {run.seconds:g} s {run.message}", file=sys.stderr, flush=True)
    return run


def simulated(scan: Path, settings: Settings) -> Path:
    if (run := make(scan, "simulate", settings=settings)).status:
        raise SystemExit(f"{scan} could not be simulated: {run.message}")
    return scan
