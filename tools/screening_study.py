"""Missed and false alarms of the screening, on simulated scans with one fault each.

Only the preprocessing runs. `--write` puts the table into docs/screening.md.
"""

import argparse
import itertools
import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from mpirecon.arrays import Array
from mpirecon.commands.simulate import read_given
from mpirecon.config.loading import build_config, mapping_layer
from mpirecon.context import Context, log
from mpirecon.data.recording import Recording
from mpirecon.data.signal import Signal
from mpirecon.preprocess.stage import Companions, preprocess
from mpirecon.simulation.scanner import simulate
from tools import scenes
from tools.docs import markdown_table, replace_block
from tools.scenes import Settings

SNRS = (-10, 10, 30, 50)  # dB in one frame
SHAPES = ("dot", "F", "cone", "spiral")
SEQUENCES: dict[str, Settings] = {
    "20 frames": {},
    "6 frames": {"simulate.frames": 6, "simulate.background_frames": 4},
    "2 patches": {
        "simulate.frames": 8,
        "simulate.background_frames": 6,
        "simulate.patch_centers": [[-5e-3, 0], [5e-3, 0]],
    },
    "one axis": {"simulate.drive_amplitude": [12e-3], "simulate.phantom": "blobs"},
}
MOVING: Settings = {"simulate.orbit": 0.15, "simulate.frames": 40}
WAVERING = 0.01  # of the feed-through, from frame to frame
SERIES: Settings = {"preprocess.frames_per_image": 1}
HARMLESS = 1.0  # the change of the spectrum, in units of its noise, below which a miss does no harm


@dataclass(frozen=True, eq=False)
class Scan:
    """samples: (N, J, C, V), with the `frames` that hold the sample first."""

    recording: Recording
    samples: Array
    frames: int

    def preprocessed(self, settings: Settings) -> tuple[Signal, list[str]]:
        spectra, context = fft.rfft(self.samples, norm="forward"), Context()
        recording = replace(self.recording, read=lambda *where: spectra[where])
        config = build_config(mapping_layer(scenes.PARTICLES | settings, "study"))
        return preprocess(recording, Companions(), config, context), context.warnings


Damage = Callable[[Array, int, np.random.Generator], None]
"""damage(samples, frames with the sample, rng) changes the samples in place."""


def unwritten(samples: Array, frames: int, rng: np.random.Generator) -> None:
    samples[rng.integers(len(samples))] = 0


def half_written(samples: Array, frames: int, rng: np.random.Generator) -> None:
    length = samples.shape[-1]
    samples[rng.integers(frames), ..., int(rng.uniform(0.1, 0.9) * length) :] = 0


def spike(samples: Array, frames: int, rng: np.random.Generator) -> None:
    frame, channel, at = (rng.integers(samples.shape[axis]) for axis in (0, 2, 3))
    samples[frame, 0, channel, at] += 10 * abs(samples).max()


def burst(samples: Array, frames: int, rng: np.random.Generator) -> None:
    start, noise = rng.integers(frames - 1), np.std(samples[-1] - samples[-2])
    samples[start : start + 2] += 5 * noise * rng.normal(size=samples[:2].shape)


def gain_step(samples: Array, frames: int, rng: np.random.Generator) -> None:
    samples[rng.integers(frames)] *= 2


def timing_jump(samples: Array, frames: int, rng: np.random.Generator) -> None:
    start = rng.integers(2, frames + 1)
    samples[start:] = np.roll(samples[start:], rng.choice([-7, -2, 1, 3, 40]), axis=-1)


def copied_empty_frames(samples: Array, frames: int, rng: np.random.Generator) -> None:
    samples[frames:] = samples[frames]


def dead_channel(samples: Array, frames: int, rng: np.random.Generator) -> None:
    samples[:, :, rng.integers(2)] = 0


def channel_without_tracer(samples: Array, frames: int, rng: np.random.Generator) -> None:
    channel = rng.integers(2)
    empty = samples[frames:, :, channel].reshape(-1, samples.shape[-1])  # of all patches
    tracer = samples[:frames, :, channel].mean(axis=0) - empty.mean(axis=0)
    leftover = np.diff(samples[frames : frames + 2, :, channel], axis=0)[0] / np.sqrt(2)
    share = np.sqrt(1 / frames + 1 / len(empty))  # the noise that a mean would keep
    samples[:frames, :, channel] += share * leftover - tracer


def drift(samples: Array, frames: int, rng: np.random.Generator) -> None:
    """The feed-through settles by a fifth before the empty frames are recorded."""
    settling = np.linspace(0.2, 0, frames)[:, None, None, None]
    samples[:frames] += settling * samples[frames:].mean(axis=0)


def clipping(samples: Array, frames: int, rng: np.random.Generator) -> None:
    top = rng.uniform(0.4, 0.8) * abs(samples[:frames]).max()
    samples.clip(-top, top, samples)


class Trial(NamedTuple):
    """`word` is what the warning must say. A sound scan has none, and must get no warning."""

    name: str
    word: str = ""
    damage: Damage | None = None
    moving: bool = False
    series: bool = False
    channels: int = 1


TRIALS = (
    Trial("intact scan"),
    Trial("intact series of a moving sample", moving=True, series=True),
    Trial("unwritten frame", "Nothing was written", unwritten),
    Trial("half-written frame", "differ from the rest", half_written),
    Trial("spike", "differ from the rest", spike),
    Trial("two noisy frames", "differ from the rest", burst),
    Trial("one frame at twice the gain", "differ from the rest", gain_step),
    Trial("jump in timing", "shifted", timing_jump),
    Trial("copied empty frames", "copies", copied_empty_frames),
    Trial("dead channel", "Nothing was recorded", dead_channel, channels=2),
    Trial("channel without tracer", "no tracer signal", channel_without_tracer, channels=2),
    Trial("drifting feed-through", "drifts", drift),
    Trial("clipping", "clipped", clipping),
    Trial("moving sample, averaged", "frames_per_image", moving=True),
    Trial("spike in a series", "differ from the rest", spike, True, True),
    Trial("jump in timing in a series", "shifted", timing_jump, True, True),
)


def simulated(settings: Settings) -> Scan:
    settings = scenes.PARTICLES | scenes.SCANNER | {"simulate.oversampling": 1} | settings
    config = build_config(mapping_layer(settings | {"grid.size": 24}, "study"))
    simulation = simulate(config, read_given(config), Context())
    recording, samples = simulation.recording, simulation.samples.all()
    rng = np.random.default_rng(settings["simulate.seed"])
    feed_through = samples[recording.is_background].mean(axis=0)
    samples += WAVERING * rng.normal(size=(len(samples), 1, 1, 1)) * feed_through
    return Scan(recording, samples, len(recording.foreground_frames))


def outcome(trial: Trial, scan: Scan, rng: np.random.Generator) -> str:
    """One of "right", "harmless miss", "miss" and "false alarm"."""
    settings, samples = SERIES if trial.series else {}, scan.samples.copy()
    if trial.damage:
        trial.damage(samples, scan.frames, rng)
    signal, warnings = replace(scan, samples=samples).preprocessed(settings)
    expected = [text for text in warnings if trial.word and trial.word in text]
    if len(warnings) > min(len(expected), 1):
        log.debug("%s: %s", trial.name, warnings)
        return "false alarm"
    if expected or not trial.word:
        return "right"
    if trial.damage is None:
        return "miss"
    sound = scan.preprocessed(settings)[0]
    change = abs(signal.spectra.all() - sound.spectra.all()) / sound.noise
    worst = np.sqrt(np.mean(change**2, axis=(1, 2, 3))).max()
    return "harmless miss" if worst < HARMLESS else "miss"


def outcomes(
    seeds: int, snrs: tuple[int, ...] = SNRS, shapes: tuple[str, ...] = SHAPES
) -> Iterator[tuple[Trial, int, str]]:
    """Each trial on each scene, with the scene's SNR."""
    scenery = itertools.product(range(seeds), snrs, shapes, SEQUENCES.items())
    for seed, (_, snr, shape, (name, sequence)) in enumerate(scenery):
        settings = scenes.phantom(shape) | sequence | {"simulate.snr": snr, "simulate.seed": seed}
        scans = {False: simulated(settings), True: simulated(settings | MOVING)}
        for trial in TRIALS:
            if scans[False].recording.channels >= trial.channels:
                result = outcome(trial, scans[trial.moving], np.random.default_rng(seed))
                if result != "right":
                    log.debug("%s, %s dB, %s, %s: %s", trial.name, snr, shape, name, result)
                yield trial, snr, result


def table(seeds: int) -> str:
    counts = Counter((trial.name, snr, result) for trial, snr, result in outcomes(seeds))

    def total(name: str, result: str = "", snrs: tuple[int, ...] = SNRS) -> int:
        return sum(
            count
            for key, count in counts.items()
            if key[0] == name and key[1] in snrs and result in ("", key[2])
        )

    rows = [
        [
            name,
            *(f"{total(name, 'right', (snr,))} / {total(name, '', (snr,))}" for snr in SNRS),
            *(total(name, result) for result in ("harmless miss", "miss", "false alarm")),
        ]
        for name, *_ in TRIALS
    ]
    header = ["scan", *(f"right at {snr} dB" for snr in SNRS)]
    return markdown_table(
        [*header, "harmless misses", "other misses", "wrong or extra warnings"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="noise draws of each scene")
    parser.add_argument("--write", action="store_true", help="update docs/screening.md")
    parser.add_argument("--verbose", action="store_true", help="list every wrong outcome")
    arguments = parser.parse_args()
    handler = logging.StreamHandler()
    handler.addFilter(lambda record: record.levelno == logging.DEBUG)
    log.addHandler(handler)
    log.setLevel(logging.DEBUG if arguments.verbose else logging.ERROR)
    print(text := table(arguments.seeds))
    if arguments.write:
        replace_block("screening.md", "screening", text)


if __name__ == "__main__":
    main()
