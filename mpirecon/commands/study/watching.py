"""`batch --watch`: reconstruct each scan of a running experiment once it is complete."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from mpirecon.commands.inputs import check_files_exist, input_files, naming_errors
from mpirecon.commands.study.batch import Item
from mpirecon.commands.study.scan_list import Entry
from mpirecon.commands.study.summary import SUMMARY
from mpirecon.config.loading import Layer, build_config
from mpirecon.config.tables import warn_once
from mpirecon.context import log
from mpirecon.errors import InputError
from mpirecon.io.scans import open_source
from mpirecon.io.store.changes import Stamp, is_being_written, stamp_of

POLL_SECONDS = 1.0
RETRY_SECONDS = 30.0  # a lock may be released, or a file in the way removed, with no scan changing


@dataclass
class _Watched:
    """The state of one watched scan.

    `files` are its known inputs, and `due` is the time in s at which to examine them next.
    """

    entry: Entry
    files: list[Path]
    stamp: Stamp = ()
    due: float = 0.0

    def has_changed(self, due: float) -> bool:
        """Look at the files again. If they have changed, they must settle until `due`."""
        earlier, self.stamp = self.stamp, stamp_of(self.files)
        if self.stamp != earlier:
            self.due = due
        return self.stamp != earlier


@dataclass
class Watcher:
    """Tells which scans have become complete, or have changed and are complete again.

    listing: the scans that are there now, by name. planning: the work for some of them.
    settle: seconds for which a scan's files must stay as they are before any is opened. They are
    counted on this machine's clock, since a file server's may differ.
    """

    listing: Callable[[], dict[str, Entry]]
    planning: Callable[[dict[str, Entry]], list[Item]]
    settle: float
    _scans: dict[str, _Watched] = field(default_factory=dict)

    def ready(self, now: float) -> list[Item]:
        self._update_list()
        items = []
        for name, scan in self._scans.items():
            if not scan.has_changed(now + self.settle) and now >= scan.due:
                try:
                    items += self._examine(name, scan, now + self.settle)
                except InputError as error:
                    scan.due = now + RETRY_SECONDS
                    warn_once(f"{name} is waiting: {error}")
        return items

    def _update_list(self) -> None:
        """List the scans again. A list that is faulty while being edited leaves the earlier one."""
        try:
            entries = self.listing()
        except InputError as error:
            warn_once(f"The list of scans is not updated: {error}")
            return
        kept = {name: scan for name, scan in self._scans.items() if scan.entry == entries.get(name)}
        self._scans = {n: kept.get(n) or _Watched(e, _own_files(e)) for n, e in entries.items()}

    def _examine(self, name: str, scan: _Watched, later: float) -> list[Item]:
        """Return the work for a scan whose files have settled, or put it off until `later`.

        Raises InputError if it is incomplete, or if its outputs cannot be written.
        """
        if any(is_being_written(path) for path, *_ in scan.stamp):
            scan.due = later
            return []
        for path in _own_files(scan.entry):
            with open_source(path) as file:
                if file.unclosed:
                    raise InputError(f"{path}: its writer has not closed it")
        items = self.planning({name: scan.entry})
        items = [x for x in items if str(x.scan) not in (x.config.particles.system_matrix or ())]
        needed = [path for x in items for path in input_files(x.config, x.scan, x.background)]
        known = {*scan.files, *(path for path, *_ in scan.stamp)}
        scan.files += [path for path in needed if path not in known]
        scan.due = float("inf")
        return [] if scan.has_changed(later) else items  # the further files must settle too


def check_start(entries: dict[str, Entry], folder: Path, from_file: Layer, assigned: Layer) -> None:
    """Refuse now what would otherwise only fail once the experiment is under way."""
    layers = [(from_file, entry.shared, assigned, entry.own) for entry in entries.values()]
    for config in (build_config(*each) for each in layers or [(from_file, {}, assigned, {})]):
        with naming_errors(folder, config):
            check_files_exist(config)
    SUMMARY.update(folder, lambda rows: rows)


def watch(watcher: Watcher, run: Callable[[list[Item]], object]) -> NoReturn:
    """Reconstruct scans as they become complete, until Ctrl-C."""
    log.info("Watching for scans. Ctrl-C stops.")
    while True:
        if items := watcher.ready(time.monotonic()):
            run(items)
        else:
            time.sleep(POLL_SECONDS)


def _own_files(entry: Entry) -> list[Path]:
    return [entry.scan, *filter(None, [entry.background])]
