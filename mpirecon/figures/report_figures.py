"""The figures of the report."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy import fft

from mpirecon.data.signal import CoreResponse, Signal
from mpirecon.diagnosis.judge import Diagnosis
from mpirecon.figures import render
from mpirecon.methods.three_stage.deconvolve import trace
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import AXIS_NAMES

SHOWN_CYCLES = 6
TRAJECTORY_POINTS = 60_000


def strongest_patch(signal: Signal) -> int:
    return int(np.linalg.norm(signal.reference / signal.noise, axis=(1, 2)).argmax())


def spectrum(signal: Signal) -> Figure:
    patch, kilohertz = strongest_patch(signal), signal.sequence.omega / 2e3 / np.pi
    figure = render.new_figure(11, 0.6 + 2.1 * len(signal.channels))
    panels = figure.subplots(len(signal.channels), 2, sharex=True, squeeze=False)
    for index, (left, right) in enumerate(panels):
        kept, snr = signal.kept[patch, index], signal.snr[patch, index]
        left.plot(
            kilohertz[kept],
            abs(signal.reference[patch, index, kept]),
            ".",
            markersize=2.5,
            label="kept bins",
        )
        left.plot(
            kilohertz[kept], signal.noise[patch, index, kept], "k", linewidth=0.7, label="noise"
        )
        for chosen, style, label in (
            (kept, "C0.", "kept"),
            (~kept & (snr > 0), "C3x", "discarded"),
        ):
            right.plot(kilohertz[chosen], snr[chosen], style, markersize=2.5, label=label)
        right.axhline(1, color="k", linewidth=0.7)
        name = AXIS_NAMES[signal.channels[index]]
        for panel, label, values in (
            (left, "amplitude", signal.reference[patch, index]),
            (right, "SNR", snr),
        ):
            panel.set(ylabel=f"{label}, channel {name}", yscale="log" if values.any() else "linear")
    for panel in panels[0]:
        panel.legend(loc="upper right", markerscale=3)
    for panel in panels[-1]:
        panel.set_xlabel("frequency (kHz)")
    return figure


def trajectory(signal: Signal, grid: Grid) -> Figure:
    figure, positions = render.new_figure(5.4, 4.4), signal.sequence.positions
    first, second = render.plane_axes(grid)
    panel = figure.add_subplot(
        xlabel=f"{AXIS_NAMES[first]} (mm)", ylabel=f"{AXIS_NAMES[second]} (mm)", aspect="equal"
    )
    for patch in (
        positions[: max(TRAJECTORY_POINTS // positions.shape[1], 1), :TRAJECTORY_POINTS] * 1e3
    ):
        panel.plot(patch[:, first], patch[:, second], linewidth=0.5)
    corner, sides = grid.box[0] * 1e3, grid.fov * 1e3
    panel.add_patch(
        Rectangle(
            (corner[first], corner[second]), sides[first], sides[second], fill=False, linestyle="--"
        )
    )
    return figure


def core_response(core: CoreResponse) -> Figure:
    """A volume is cut where its trace is largest."""
    grid, axes = core.grid, render.plane_axes(core.grid)
    entries = core.reference.reshape(*core.reference.shape[:2], *grid.size)
    total, across = trace(core, entries), 3 - sum(axes)
    cut = np.unravel_index(total.argmax(), total.shape)[across]
    rows, columns = entries.shape[:2]
    figure = render.new_figure(11, 0.4 + 2.5 * rows)
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(3, 2.2))[0]
    panels = left.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)
    for (row, column), panel in np.ndenumerate(panels):
        shown = render.show_plane(
            panel,
            entries[row, column].take(cut, across),
            grid,
            axes,
            **render.signed_range(entries),
        )
        panel.set_title(
            f"A{core.signal.channels[row] + 1}{core.signal.sequence.drive_axes[column] + 1}"
        )
        panel.label_outer()
    left.colorbar(shown, ax=panels, shrink=0.8)
    panel = right.add_subplot(title="trace")
    right.colorbar(render.show_plane(panel, total.take(cut, across), grid, axes), shrink=0.6)
    return figure


def fit(signal: Signal, diagnosis: Diagnosis) -> Figure:
    sequence, patch = signal.sequence, strongest_patch(signal)
    measured, fitted, noise = (
        values[patch] for values in (signal.reference, diagnosis.fitted, signal.noise)
    )
    in_time = fft.irfft(np.array([measured, fitted]), sequence.samples, norm="forward")
    length = min(
        int(SHOWN_CYCLES / (sequence.drive_frequencies.max() * sequence.step)), sequence.samples
    )
    start = np.clip(
        abs(in_time[1]).sum(axis=0).argmax() - length // 2, 0, sequence.samples - length
    )
    shown = np.arange(start, start + length)
    figure = render.new_figure(11, 0.6 + 2.1 * len(signal.channels))
    panels = figure.subplots(
        len(signal.channels), 2, sharex="col", squeeze=False, width_ratios=(3, 2)
    )
    for index, (left, right) in enumerate(panels):
        left.plot(
            shown * sequence.step * 1e6, in_time[0, index, shown], color="0.6", label="measured"
        )
        left.plot(
            shown * sequence.step * 1e6,
            in_time[1, index, shown],
            "C3",
            linewidth=0.9,
            label="from the image",
        )
        left.set_ylabel(f"signal, channel {AXIS_NAMES[signal.channels[index]]}")
        kept = signal.kept[patch, index]
        right.plot(
            sequence.omega[kept] / 2e3 / np.pi,
            (abs(measured - fitted) / noise)[index, kept],
            ".",
            markersize=2.5,
        )
        right.axhline(3, color="k", linewidth=0.7)
        right.set_ylabel("residual / noise")
    panels[0, 0].legend(loc="upper right")
    panels[-1, 0].set_xlabel("time (µs)")
    panels[-1, 1].set_xlabel("frequency (kHz)")
    return figure
