"""The parameters of `simulate`. The defaults are the paper's simulated experiment."""

import math
from typing import Literal

from mpirecon import limits
from mpirecon.config.quantities import DELAY, GAIN, PHASE, TAU, Auto, Floats
from mpirecon.config.section import Section, parameter
from mpirecon.config.values import FLAG, File, Number, Several, Text, Words, auto_or, whole

PHANTOMS = ("glyph", "dot", "cone", "spiral", "blobs", "vessels")


class Simulate(Section):
    phantom: str = parameter(
        "glyph",
        Words(PHANTOMS, File()),
        "A built-in shape, a picture (bright is tracer), or a `.npy` indexed [x, y(, z)].",
    )
    glyph: str = parameter("F", Text("a few characters", 8), "What the `glyph` phantom shows.")
    concentration: float = parameter(
        1.0, Number(0, 1e12), "Multiplies the phantom. 0 gives an empty scan, with the noise of 1."
    )
    oversampling: Auto | int = parameter(
        "auto",
        auto_or(whole(1, 16)),
        "How much finer than `grid` the phantom is drawn. `auto` is 4, or 2 in 3D.",
    )
    drive_amplitude: Floats = parameter(
        (12e-3, 12e-3), Several(Number(0, 0.2, "T")), "Along x, y and z; axes left out are 0.", "A"
    )
    drive_divider: tuple[int, ...] = parameter(
        (102, 96, 99), Several(whole(8, 10**6)), "Drive frequency = base frequency / divider."
    )
    drive_phase: Floats = parameter((math.pi / 2,), PHASE, "Of a sine; 90 deg is a cosine.")
    drive_waveform: Literal["sine", "triangle"] = parameter(
        "sine", Words(("sine", "triangle")), "Of all drive channels."
    )
    base_frequency: float = parameter(2.5e6, Number(1e3, 1e9, "Hz"), "Also the sampling rate.")
    gradient: Floats = parameter(
        (-1.0, -1.0, 2.0),
        Several(Number(-100, 100, "T/m", nonzero=True), 3, 3),
        "Diagonal of the selection field's gradient.",
        "G",
    )
    patch_centers: tuple[Floats, ...] = parameter(
        ((0.0, 0.0, 0.0),),
        Several(Several(Number(-1, 1, "m"), 3, 2), 1000),
        "Centre [x, y(, z)] of each patch.",
    )
    tau: Floats = parameter((5e-6,), TAU, "Debye relaxation time, or one per channel.", "τ_GT")
    size_spread: float = parameter(
        0.0, Number(0, 0.5), "Standard deviation of log(diameter). Breaks the model."
    )
    relaxation_field: float | None = parameter(
        None,
        Words(("none",), Number(1e-5, 1, "T")),
        "H₀ of a relaxation time τ / sqrt(1 + (H/H₀)²). Breaks the model.",
    )
    snr: float | None = parameter(
        40.0,
        Words(("none",), Number(-100, 200, "dB")),
        "Mean power of the coil signal over that of white noise, in one frame.",
    )
    seed: int = parameter(0, whole(0, 2**32), "Of the noise.")
    frames: int = parameter(1, whole(1, limits.FRAMES), "Foreground frames.")
    orbit: float = parameter(
        0.0, Number(0, 0.5), "Radius, as a share of the field of view, of one turn over the frames."
    )
    background_frames: tuple[int, ...] = parameter(
        (0,), Several(whole(0, 10**6), 2), "Empty frames: after, or [before, after]."
    )
    feed_through: float = parameter(
        0.0, Number(0, 1e6), "Amplitude of the drive harmonics in all frames, over the signal's."
    )
    drift: float = parameter(
        0.0, Number(0, 1), "Relative change of the feed-through over the scan."
    )
    receive_chain: bool = parameter(
        False, FLAG, "Apply and store a transfer function with a band-stop and a resonance."
    )
    delay: Floats = parameter((0.0,), DELAY, "As in `preprocess`; not stored in the scan.")
    phase: Floats = parameter((0.0,), PHASE, "Likewise.")
    gain: Floats = parameter((1.0,), GAIN, "Likewise.")
    calibration: bool = parameter(
        False, FLAG, "Write a system matrix: a frame for a point sample in each voxel of `grid`."
    )
