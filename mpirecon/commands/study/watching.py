"""`batch --watch`: reconstruct each scan of a running experiment once it is complete."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from mpirecon.commands.inputs import input_files
from mpirecon.commands.study.batch import Item
from mpirecon.commands.study.scan_list import Entry
from mpirecon.commands.study.summary import SUMMARY
from mpirecon.config.loading import Layer, build_config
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
    last_error: str = ""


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
    _last_error: str = ""

    def ready(self, now: float) -> list[Item]:
        self._update_list()
        items = []
        for name, scan in self._scans.items():
            if (stamp := stamp_of(scan.files)) != scan.stamp:
                scan.stamp, scan.due = stamp, now + self.settle
            elif now >= scan.due:
                try:
                    items += self._examine(name, scan, now)
                except InputError as error:
                    scan.due = now + RETRY_SECONDS
                    if str(error) != scan.last_error:
                        log.warning("%s is waiting: %s", name, error)
                    scan.last_error = str(error)
        return items

    def _update_list(self) -> None:
        """List the scans again. A list that is faulty while being edited leaves the earlier one."""
        try:
            entries = self.listing()
        except InputError as error:
            if str(error) != self._last_error:
                log.warning("The list of scans is not updated: %s", error)
            self._last_error = str(error)
            return
        kept = {name: scan for name, scan in self._scans.items() if scan.entry == entries.get(name)}
        self._scans = {n: kept.get(n) or _Watched(e, _own_files(e)) for n, e in entries.items()}
        self._last_error = ""

    def _examine(self, name: str, scan: _Watched, now: float) -> list[Item]:
        """Return the work for a scan once its files have settled.

        Raises InputError if it is incomplete, or if its outputs cannot be written.
        """
        if _has_writer(scan.stamp):
            scan.due = now + self.settle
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
        if (stamp := stamp_of(scan.files)) != scan.stamp:  # the further files must settle too
            scan.stamp, scan.due = stamp, now + self.settle
            return []
        scan.due, scan.last_error = float("inf"), ""
        return items


def check_start(entries: dict[str, Entry], folder: Path, from_file: Layer, assigned: Layer) -> None:
    """Refuse now what would otherwise only fail once the experiment is under way."""
    layers = [(from_file, entry.shared, assigned, entry.own) for entry in entries.values()]
    for config in (build_config(*each) for each in layers or [(from_file, {}, assigned, {})]):
        for key, names in config.files().items():
            if missing := [name for name in names if not os.path.exists(name)]:
                raise InputError(
                    f"{config.locations[key]}: no such file, {missing[0]}; check the path"
                )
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


def _has_writer(stamp: Stamp) -> bool:
    return any(is_being_written(path) for path, *_ in stamp)
