"""The parameters that say how a raw scan is to be read. Values are in SI units."""

from dataclasses import dataclass
from typing import Literal

from mpirecon import limits
from mpirecon.config.quantities import DELAY, GAIN, PHASE, Auto, Floats
from mpirecon.config.section import parameter
from mpirecon.config.values import AXIS, File, Number, Several, Vectors, Words, auto_or, whole


@dataclass(frozen=True)
class Preprocess:
    analog_transfer_function: Auto | bool | tuple[str, ...] = parameter(
        "auto",
        Words(("auto", "true", "false"), Several(File())),
        "The receive chain's transfer function. `auto` takes the scan's own if it has one, and "
        "`true` insists on it. A file is an MDF, an MPIFiles `.h5`, or one Touchstone file per "
        "channel.",
        "AF-TF",
    )
    transfer_function_includes_derivative: Auto | bool = parameter(
        "auto",
        Words(("auto", "true", "false")),
        "Whether the transfer function starts from the moment, not the coil's voltage. `auto` "
        "goes by the unit in an MPIFiles `.h5`, and is `false` for any other file.",
    )
    model_transfer_function: Literal[False] | str = parameter(
        False,
        Words(("false",), File()),
        "A calibration to fit the model transfer function to. The result is marked hybrid.",
        "M-TF",
    )
    conversion: Auto | bool = parameter(
        "auto",
        Words(("auto", "true", "false")),
        "Whether a scan that is stored as spectra still needs its `dataConversionFactor`. `auto` "
        "is `false` for a file from MPIFiles.jl, which has applied it.",
    )
    high_pass_harmonic: Auto | float = parameter(
        "auto",
        auto_or(Number(0, 1000)),
        "Discard bins below floor(n · highest drive frequency) + 100 Hz. `auto` is 1 for a scan "
        "with a transfer function or a background, else 0.",
        "HPF, n",
    )
    snr_threshold: Floats = parameter(
        (0.0,), Several(Number(0, 1e6)), "Discard bins whose SNR is lower. Per channel.", "Θ_i"
    )
    snr_file: Literal[False] | str = parameter(
        False, Words(("false",), File()), "A calibration whose SNR the threshold applies to."
    )
    background: Literal["mean", "interpolate"] | None = parameter(
        "mean",
        Words(("mean", "interpolate", "none")),
        "Subtract the mean empty frame, interpolate in time between the scan's blocks of empty "
        "frames, or subtract nothing.",
    )
    frames: Literal["all"] | tuple[int, ...] = parameter(
        "all",
        Words(("all",), Several(whole(1, limits.FRAMES), 2, 2)),
        "First and last foreground frame to use, counted from 1.",
    )
    frames_per_image: Literal["all"] | int = parameter(
        "all",
        Words(("all",), whole(1, limits.FRAMES)),
        "How many frames are averaged into each image of a time series.",
    )
    motion_states: int | None = parameter(
        None,
        Words(("none",), whole(2, 64)),
        "Find a periodic motion in the signal, and give that many images in order of its phase.",
    )
    motion_rate: Auto | Floats = parameter(
        "auto",
        auto_or(Several(Number(1e-3, 1e4, "Hz"), 2, 2)),
        "The lowest and highest rate to expect, such as `[5Hz, 12Hz]` for a mouse's heart. `auto` "
        "takes the strongest periodic motion.",
    )
    motion_phase: float = parameter(
        0.0,
        Number(-7, 7, "rad"),
        "How long after the motion's turning point the first state begins; a cycle is 360 deg.",
    )
    further_scans: tuple[str, ...] | None = parameter(
        None,
        Words(("none",), Several(File(), 64)),
        "Scans of the same object whose patches join the scan's in one image, at any gradient.",
    )
    further_backgrounds: tuple[str, ...] | None = parameter(
        None,
        Words(("none",), Several(File(), 64)),
        "An empty scan for each of `further_scans`. With `none`, each takes its own empty frames, "
        "or else `--background`.",
    )
    patches: Literal["all"] | tuple[int, ...] = parameter(
        "all",
        Words(("all",), Several(whole(1, limits.PERIODS_PER_FRAME), 10_000)),
        "The patches to use, counted from 1 as `inspect` lists them.",
    )
    channels: Literal["auto", "all"] | tuple[str, ...] = parameter(
        "auto",
        Words(("auto", "all"), Several(AXIS)),
        "Receive channels. `auto` takes those of the imaged axes.",
    )
    receivers: Auto | tuple[str, ...] = parameter(
        "auto",
        auto_or(Several(Words(("x", "y", "z", "unused")), limits.CHANNELS)),
        "The axis of each stored channel, such as `[y, x, z]`. `auto` is x, y, z for three "
        "channels, and the driven axes for fewer.",
    )
    gradient: Auto | tuple[Floats, ...] = parameter(
        "auto",
        auto_or(Vectors(Number(-1e3, 1e3, "T/m"), (1, 3), "3 or 9 numbers in T/m")),
        "The selection field's gradient in place of the file's: its diagonal, or its three rows.",
    )
    offsets: Auto | tuple[Floats, ...] = parameter(
        "auto",
        auto_or(Vectors(Number(-1, 1, "T"), range(1, 50_001), "a list of [x, y, z] in T")),
        "The patches' offset fields in place of the file's: one for each period of a frame, or "
        "for each equal run of periods.",
    )
    negate_drive: bool | tuple[str, ...] = parameter(
        False,
        Words(("true", "false"), Several(AXIS, fewest=0)),
        "Reverse the sign of the drive field, along all or some axes. This mirrors each patch "
        "about its own centre and leaves it in its place.",
    )
    gradient_scale: Floats = parameter(
        (1.0,), Several(Number(0.1, 10)), "Multiplies the gradient along x, y and z."
    )
    flip_axes: tuple[str, ...] = parameter(
        (), Several(AXIS, fewest=0), "Mirror the image along these axes."
    )
    delay: Auto | Floats = parameter(
        "auto",
        auto_or(DELAY),
        "The receive chain's delay: data = polarity · gain · exp(i·phase − i·ω·delay) · TF · "
        "coil signal. One value, or one per channel.",
    )
    phase: Auto | Floats = parameter(
        "auto", auto_or(PHASE), "The receive chain's phase; see `delay`."
    )
    gain: Auto | Floats = parameter(
        "auto", auto_or(GAIN), "Each channel's gain; see `delay`. `auto` is relative to the first."
    )
    polarity: Auto | int = parameter(
        "auto",
        auto_or(Number(-1, 1, whole=True, nonzero=True)),
        "The signal's sign; see `delay`. `auto` makes the image positive.",
    )
    delay_deviation: float = parameter(
        0.0,
        Number(0, 1e-3, "s"),
        "Standard deviation of a given `delay`, which widens that of the estimates. "
        "`--save-config` writes it.",
    )
    phase_deviation: float = parameter(
        0.0, Number(0, 7, "rad"), "Standard deviation of a given `phase`."
    )
