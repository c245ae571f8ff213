import re
import subprocess
import sys

import numpy as np
import pytest
import typer

from mpirecon.cli.app import application
from mpirecon.cli.console import announce_verdict
from mpirecon.data.findings import Findings, describe_estimates
from mpirecon.data.verdict import Verdict
from tests.conftest import FINE_ENOUGH, sets

INTERRUPTED_IMPORT = """
import signal, sys

class Interrupting:
    def find_spec(self, name, *_):
        if name == {module!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt as stop:
                raise {raised}

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupting())
from mpirecon.cli.main import main
main()
"""


@pytest.mark.slow
def test_the_verdict_is_the_last_line_and_details_need_verbose(cli, scan):
    command = ("run", scan, "-o", "out.mdf", *sets(FINE_ENOUGH))
    plain, verbose = cli(*command), cli(*command, "-v")
    assert plain.out.splitlines()[-1].startswith("Verdict: good.")
    assert "relaxation time 2.0" in plain.err
    assert ("nu0" in plain.err, "nu0" in verbose.err) == (False, True)
    assert cli(*command, "-q") == (0, "", "")


def test_quiet_still_tells_a_bad_verdict(capsys):
    announce_verdict(Verdict("bad", "It is noise.", "Scan\x1b again."), quiet=True)
    assert capsys.readouterr() == ("", "Verdict: bad. It is noise. Scan\\x1b again.\n")


def test_colour_only_on_a_terminal_that_wants_it(cli, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)
    assert cli("inspect", "none.mdf").err.startswith("error: ")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert cli("inspect", "none.mdf").err.startswith("\x1b[1;31merror:\x1b[0m ")
    monkeypatch.setenv("NO_COLOR", "1")
    assert cli("inspect", "none.mdf").err.startswith("error: ")


def test_estimates_are_rounded_to_their_uncertainty():
    values = {"preprocess.phase": np.pi / 2, "preprocess.gain": [1, 0.80412], "core.gamma": 1}
    deviations = {"preprocess.phase": 0.06, "preprocess.gain": [0, 0.0012], "core.gamma": 1}
    assert describe_estimates(Findings(values, deviations)) == (
        "receiver phase 90 ± 3°, channel gains 1 / 0.8041 ± 0.0012"
    )


def test_help_has_plain_placeholders(cli):
    assert cli("run", "--help").out.startswith("Usage: mpirecon run SCAN -o FILE [OPTIONS]")
    for command in typer.main.get_command(application()).commands:
        assert not re.search(r"[{<]|\[\[|x>=", cli(command, "--help").out), command
    assert "...\n" not in cli("--help").out.partition("Commands:")[2]


@pytest.mark.parametrize(
    ("line", "expected"),
    [("mea", "measure"), ("run --rep", "--report"), ("run --set adapt.ta", "adapt.tau")],
)
def test_shell_completion(cli, monkeypatch, line, expected):
    monkeypatch.setenv("_MPIRECON_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"mpirecon {line}")
    monkeypatch.setenv("COMP_CWORD", str(len(line.split())))
    assert cli().out.split() == [expected]


@pytest.mark.parametrize(
    ("module", "raised"), [("typer", "stop"), ("numpy", "stop"), ("numpy", "ImportError")]
)
def test_ctrl_c_during_start_up_is_silent(module, raised):
    code = INTERRUPTED_IMPORT.format(module=module, raised=raised)
    done = subprocess.run([sys.executable, "-c", code, "inspect", "a.mdf"], capture_output=True)
    assert (done.returncode, done.stderr.strip()) == (130, b"")
