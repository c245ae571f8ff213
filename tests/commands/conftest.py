from contextlib import nullcontext

import pytest

from mpirecon.commands.study.workers import Failure, Workers
from mpirecon.errors import InputError
from mpirecon.runtime import running


@pytest.fixture
def in_process(monkeypatch):
    """Batches and sweeps run their tasks in this process, which spares starting others."""

    def call(function, task):
        try:
            with running(1) as context:
                return function(task, context)
        except InputError as error:
            return Failure.of(error)

    def run(function, tasks):
        return enumerate(call(function, task) for task in tasks)

    monkeypatch.setattr(Workers, "started", lambda self: nullcontext(run))
