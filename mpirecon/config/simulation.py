"""The parameters of `simulate`. The defaults are the paper's simulated experiment."""

import math
from dataclasses import dataclass
from typing import Literal

from mpirecon import limits
from mpirecon.config.quantities import DELAY, GAIN, PHASE, TAU, Auto, Floats
from mpirecon.config.section import parameter
from mpirecon.config.values import FLAG, File, Number, Several, Text, Words, auto_or, whole

PHANTOMS = ("glyph", "dot", "cone", "spiral", "blobs", "vessels", "point")
TRACERS = ("neel", "wide", "blocked", "brown", "immobilised")
RANDOM = "random"
FAMILIES = ("fluid", "frozen", "neel", "debye", "brown")
MAX_TRACERS, MAX_SHAPES = 4, 32
IRON = Number(0, 1e-2, "mol")
SEED = whole(0, 2**32)
ERRORS = auto_or(Several(Number(-0.5, 0.5)))


@dataclass(frozen=True)
class Simulate:
    tracer: tuple[str, ...] | None = parameter(
        None,
        Words(("none",), Several(Words((*TRACERS, RANDOM), File()), MAX_TRACERS)),
        "Stock tracers, random ones or tracer files. `none` is the paper's model, from "
        "`particles` and `tau`.",
    )
    tracer_family: str = parameter(
        "any", Words(("any", *FAMILIES)), "The kind of a `random` tracer."
    )
    tracer_seed: Auto | int = parameter(
        "auto", auto_or(SEED), "The seed of a `random` tracer. `auto` is `scanner_seed`."
    )
    phantom: tuple[str, ...] = parameter(
        ("glyph",),
        Several(Words(PHANTOMS, File()), MAX_SHAPES),
        "A built-in shape, a picture (bright is tracer), or a `.npy` indexed [x, y(, z)]; "
        "or several: one for each tracer, or any number that a single tracer fills.",
    )
    glyph: tuple[str, ...] = parameter(
        ("F",),
        Several(Text("a few characters", 8), MAX_SHAPES),
        "What the `glyph` phantom shows, or one for each shape.",
    )
    sample_size: Auto | Floats = parameter(
        "auto",
        auto_or(Several(Number(1e-6, 0.1, "m"))),
        "Edges of the `point` phantom or of a system matrix's sample; three give a plane's sample "
        "a thickness. `auto` is 2 × 2 × 1 mm with `faults`; otherwise it is 2 mm, or for a full "
        "system matrix a voxel's tracer in one place.",
    )
    sample_center: Floats = parameter(
        (0.0, 0.0, 0.0), Several(Number(-1, 1, "m")), "[x, y, z] of the `point` phantom."
    )
    sample_centers: tuple[Floats, ...] | None = parameter(
        None,
        Words(("none",), Several(Several(Number(-1, 1, "m"), 3, 2), MAX_SHAPES)),
        "[x, y(, z)] for each shape, in place of `sample_center`: several `point` sources.",
    )
    concentration: Floats = parameter(
        (1.0,),
        Several(Number(0, 1e12), MAX_SHAPES),
        "Multiplies the phantom, in mol(Fe)/L; or one for each shape. 0 gives an empty scan, with "
        "the noise of 1.",
    )
    iron: Floats | None = parameter(
        None,
        Words(("none",), Several(IRON, MAX_SHAPES)),
        "The iron in each shape, or in a calibration's sample, such as `50 ug`. It replaces "
        "`concentration`.",
    )
    oversampling: Auto | int = parameter(
        "auto",
        auto_or(whole(1, 16)),
        "How much finer than `grid` the phantom is drawn. `auto` is 4, or 2 in 3D.",
    )
    drive_amplitude: Floats = parameter(
        (12e-3, 12e-3),
        Several(Number(0, 0.2, "T")),
        "The drive field's amplitude along x, y and z; axes left out are 0.",
        "A",
    )
    drive_divider: tuple[int, ...] = parameter(
        (102, 96, 99), Several(whole(8, 10**6)), "Drive frequency = base frequency / divider."
    )
    drive_phase: Floats = parameter(
        (math.pi / 2,), PHASE, "The phase of the drive's sine; 90 deg is a cosine."
    )
    drive_waveform: Literal["sine", "triangle"] = parameter(
        "sine", Words(("sine", "triangle")), "The waveform of all drive channels."
    )
    base_frequency: float = parameter(
        2.5e6, Number(1e3, 1e9, "Hz"), "The base frequency, which is also the sampling rate."
    )
    gradient: Floats = parameter(
        (-1.0, -1.0, 2.0),
        Several(Number(-100, 100, "T/m", nonzero=True), 3, 3),
        "Diagonal of the selection field's gradient. A line takes the first, across itself.",
        "G",
    )
    patch_centers: tuple[Floats, ...] = parameter(
        ((0.0, 0.0, 0.0),),
        Several(Several(Number(-1, 1, "m"), 3, 2), 1000),
        "Centre [x, y(, z)] of each patch.",
    )
    patch_gradients: Floats = parameter(
        (1.0,),
        Several(Number(0.05, 20), 1000),
        "Multiplies `gradient`: one factor for all patches, or one for each.",
    )
    field: str | None = parameter(
        None,
        Words(("none",), File()),
        "Probe readings of the true selection field, as for `scanner.field`. The scan only "
        "states `gradient`.",
    )
    line: Literal["stepped", "continuous"] | None = parameter(
        None,
        Words(("none", "stepped", "continuous")),
        "How a field-free line turns about z. `none` is a field-free point.",
    )
    angles: Auto | int = parameter(
        "auto",
        auto_or(whole(1, 10**5)),
        "The number of angles of a stepped line in half a turn (`auto` is 36), or of a continuous "
        "one in a period (`auto` is one for each sample).",
    )
    first_angle: float = parameter(
        0.0,
        Number(-7, 7, "rad"),
        "The first angle of the direction across the line, from x towards y.",
    )
    tau: Floats = parameter((5e-6,), TAU, "Debye relaxation time, or one per channel.", "τ_GT")
    size_spread: float = parameter(
        0.0, Number(0, 0.5), "Standard deviation of log(diameter). The paper's model has none."
    )
    relaxation_field: float | None = parameter(
        None,
        Words(("none",), Number(1e-5, 1, "T")),
        "H₀ of a relaxation time τ / sqrt(1 + (H/H₀)²). The paper's model has none.",
    )
    snr: float | None = parameter(
        40.0,
        Words(("none",), Number(-100, 200, "dB")),
        "Mean power of the coil signal over that of white noise, in one frame.",
    )
    noise: float | None = parameter(
        None,
        Words(("none",), Number(1e-18, IRON.high, "mol")),
        "The iron, such as `1 ug`, whose signal has the power of one frame's noise: as 20 nm "
        "cores without relaxation, in the centre. It replaces `snr`, and ignores the phantom.",
    )
    seed: int = parameter(0, SEED, "The seed of the noise.")
    frames: int = parameter(1, whole(1, limits.FRAMES), "The number of foreground frames.")
    orbit: float = parameter(
        0.0,
        Number(0, 0.5),
        "The phantom circles once at this radius, as a share of the field of view.",
    )
    bolus: Floats | None = parameter(
        None,
        Words(("none",), Several(Number(-1e5, 1e5, "s"), 2, 2)),
        "When a bolus arrives and when it peaks, from the first foreground frame on.",
    )
    motion_rate: float | None = parameter(
        None, Words(("none",), Number(1e-3, 1e4, "Hz")), "The mean rate of a periodic motion."
    )
    motion_shift: Floats = parameter(
        (3e-3, 0.0, 0.0),
        Several(Number(-0.02, 0.02, "m")),
        "The displacement [x, y, z] at the top of each beat.",
    )
    motion_wander: float = parameter(
        0.03, Number(0, 0.2), "Standard deviation of the motion's rate, as a share of it."
    )
    motion_states: int = parameter(8, whole(2, 64), "Phases of the motion that the truth holds.")
    background_frames: tuple[int, ...] = parameter(
        (0,), Several(whole(0, 10**6), 2), "Empty frames: after, or [before, after]."
    )
    feed_through: float = parameter(
        0.0, Number(0, 1e6), "Amplitude of the drive harmonics in all frames, over the signal's."
    )
    drift: float = parameter(
        0.0, Number(0, 1), "Relative change of the feed-through over the scan."
    )
    stray_signals: int = parameter(
        0, whole(0, 32), "How many spectra of wandering strength the background holds."
    )
    stray_level: float = parameter(
        1.0, Number(0, 1e4), "Root mean square of each stray signal, over the tracer's."
    )
    stray_frames: float = parameter(
        20.0, Number(0.1, 1e6), "Frames over which a stray signal keeps about its strength."
    )
    faults: Literal["random"] | None = parameter(
        None,
        Words(("none", RANDOM)),
        "`random` draws each of the following that is `auto`, down to `thickness`. "
        "With `none`, `auto` is no fault.",
    )
    scanner_seed: int = parameter(
        0,
        SEED,
        "The seed of the random faults, and of the shapes of given ones. One seed is one scanner.",
    )
    receive_chain: Auto | bool = parameter(
        "auto",
        Words(("auto", "true", "false")),
        "Apply and store a transfer function with a band-stop and a resonance.",
    )
    chain_error: Auto | float = parameter(
        "auto",
        auto_or(Number(0, 0.5)),
        "Relative RMS difference of the true chain from the stored one, with resonances.",
    )
    delay: Auto | Floats = parameter(
        "auto", auto_or(DELAY), "The receive chain's true delay, which the scan does not state."
    )
    phase: Auto | Floats = parameter("auto", auto_or(PHASE), "Its true phase.")
    gain: Auto | Floats = parameter("auto", auto_or(GAIN), "Its true gain.")
    coupling: Auto | Floats = parameter(
        "auto", ERRORS, "The share of the other coils' signals in each channel, or in all."
    )
    gradient_error: Auto | Floats = parameter(
        "auto",
        ERRORS,
        "The gradient's error along x, y and z: 0.05 is 5 % steeper. Axes left out are exact.",
    )
    origin: Auto | Floats = parameter(
        "auto", auto_or(Several(Number(-0.1, 0.1, "m"))), "[x, y, z] of the selection field's zero."
    )
    field_curvature: Auto | float = parameter(
        "auto",
        auto_or(Number(0, 0.2)),
        "RMS distortion of the selection field at the radius that the drive sweeps, over the "
        "drive's amplitude.",
    )
    drive_error: Auto | Floats = parameter(
        "auto",
        ERRORS,
        "The drive's error along x, y and z: 0.05 is 5 % stronger. Axes left out are exact.",
    )
    drive_phase_error: Auto | Floats = parameter(
        "auto", auto_or(PHASE), "Added to the drive's phases along x, y and z."
    )
    coil_tilt: Auto | float = parameter(
        "auto",
        auto_or(Number(0, 0.5, "rad")),
        "Tilt of each drive coil, each receive coil and the selection field, in random directions.",
    )
    coil_nonuniformity: Auto | float = parameter(
        "auto",
        auto_or(Number(0, 0.2)),
        "Relative RMS distortion of each drive and receive coil's field at that radius.",
    )
    thickness: Auto | float = parameter(
        "auto",
        auto_or(Number(0, 0.1, "m")),
        "A phantom's thickness along axes that are not imaged.",
    )
    transfer_function: Literal["voltage", "moment"] | None = parameter(
        "voltage",
        Words(("voltage", "moment", "none")),
        "Whether the stored one starts from the coil's voltage or from the moment, and so includes "
        "iω. `none` stores none.",
    )
    calibration: bool = parameter(
        False, FLAG, "Write a system matrix: a frame for a point sample in each voxel of `grid`."
    )
    calibration_positions: int | None = parameter(
        None,
        Words(("none",), whole(1, limits.SIMULATED_POSITIONS)),
        "Write a calibration with this many listed places, spread over the field of view.",
    )

    @property
    def is_calibration(self) -> bool:
        return self.calibration or self.calibration_positions is not None
