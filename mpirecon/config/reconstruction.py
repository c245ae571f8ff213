"""The parameters of a reconstruction. Values are in SI units."""

import math
from typing import Literal

from mpirecon import limits
from mpirecon.config.section import Section, parameter
from mpirecon.config.values import AXIS, FLAG, File, Number, Several, Words, auto_or, whole
from mpirecon.physics.langevin import saturation_field

Auto = Literal["auto"]
Floats = tuple[float, ...]

TAU = Several(Number(0, 1e-2, "s"))
DELAY = Several(Number(-1e-3, 1e-3, "s"))
PHASE = Several(Number(-2 * math.pi - 1e-3, 2 * math.pi + 1e-3, "rad"))
GAIN = Several(Number(-1e30, 1e30, nonzero=True))
_SOLVER = Words(("auto", "cg", "direct"))
_ITERATIONS = whole(1, 10**7)
_TOLERANCE = Number(1e-16, 0.1)


class Particles(Section):
    diameter: float = parameter(20e-9, Number(2e-9, 200e-9, "m"), "Magnetic core diameter.", "d")
    saturation_magnetization: float = parameter(
        4.74e5,
        Number(1e4, 3e6, "A/m"),
        "Of the core material; the default is magnetite's.",
        "M_sat",
    )
    temperature: float = parameter(293.0, Number(100, 600, "K"), "Of the sample.", "T")

    @property
    def saturation_field(self) -> float:
        """H_sat in tesla."""
        return saturation_field(self.diameter, self.saturation_magnetization, self.temperature)


class GridSection(Section):
    size: Auto | tuple[int, ...] = parameter(
        "auto",
        auto_or(Several(whole(1, limits.GRID_SIDE))),
        "Voxels along each imaged axis. `auto` puts 50 across one patch (32 in 3D).",
        "N_x, N_y",
    )
    fov: Auto | Floats = parameter(
        "auto",
        auto_or(Several(Number(1e-5, 2, "m"))),
        "Field of view along each imaged axis. `auto` is what the trajectory covers.",
        "Ω",
    )
    center: Auto | Floats = parameter(
        "auto",
        auto_or(Several(Number(-2, 2, "m"))),
        "Centre of the field of view. `auto` is that of the trajectory.",
    )


class Preprocess(Section):
    analog_transfer_function: Auto | bool | tuple[str, ...] = parameter(
        "auto",
        Words(("auto", "true", "false"), Several(File())),
        "`true` or `auto`: the scan's own. Else an MDF, an MPIFiles `.h5`, or one Touchstone file "
        "per channel.",
        "AF-TF",
    )
    transfer_function_includes_derivative: bool = parameter(
        False, FLAG, "Whether the transfer function starts from the moment, not the coil's voltage."
    )
    model_transfer_function: Literal[False] | str = parameter(
        False,
        Words(("false",), File()),
        "A calibration MDF to fit the model transfer function to. The result is marked hybrid.",
        "M-TF",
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
        False, Words(("false",), File()), "A calibration MDF whose SNR the threshold applies to."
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
        "all", Words(("all",), whole(1, limits.FRAMES)), "A number makes a time series."
    )
    patches: Literal["all"] | tuple[int, ...] = parameter(
        "all",
        Words(("all",), Several(whole(1, limits.PERIODS_PER_FRAME), 10_000)),
        "The patches to use, counted from 1 as `inspect` lists them.",
    )
    channels: Auto | tuple[str, ...] = parameter(
        "auto", auto_or(Several(AXIS)), "Receive channels. `auto` takes those of the imaged axes."
    )
    gradient_scale: Floats = parameter(
        (1.0,), Several(Number(0.1, 10)), "Multiplies the file's gradient along x, y and z."
    )
    flip_axes: tuple[str, ...] = parameter(
        (), Several(AXIS, fewest=0), "Mirror the image along these axes."
    )
    delay: Auto | Floats = parameter(
        "auto",
        auto_or(DELAY),
        "Of the receive chain: data = polarity · gain · exp(i·phase − i·ω·delay) · TF · coil "
        "signal. One value, or one per channel.",
    )
    phase: Auto | Floats = parameter("auto", auto_or(PHASE), "See `delay`.")
    gain: Auto | Floats = parameter(
        "auto", auto_or(GAIN), "See `delay`. `auto` is relative to the first channel."
    )
    polarity: Auto | int = parameter(
        "auto",
        auto_or(Number(-1, 1, whole=True, nonzero=True)),
        "See `delay`. `auto` makes the image positive.",
    )


class Adapt(Section):
    tau: Auto | Floats = parameter(
        "auto", auto_or(TAU), "Debye relaxation time, or one per channel. 0 is Langevin.", "τ"
    )
    method: Literal["spectral", "recurrence"] = parameter(
        "spectral",
        Words(("spectral", "recurrence")),
        "`recurrence` is the paper's and lags half a sample; `spectral` is exact.",
    )
    max_condition: float = parameter(
        1000.0, Number(2, 1e12), "Above this condition number the adaption is regularised.", "κ"
    )


class Core(Section):
    weighting: Literal["noise", "mask"] | None = parameter(
        "noise",
        Words(("noise", "mask", "none")),
        "`none` is the paper's fit in time, in which discarded bins are zero. `mask` takes them as "
        "unknown, and `noise` also weights the others by their noise.",
    )
    regularizer_order: int = parameter(
        2, whole(1, 2), "Power of the Laplacian's eigenvalues.", "R_C"
    )
    gamma: Auto | float = parameter(
        "auto", auto_or(Number(1e-16, 1e3)), "Weight of the regulariser.", "γ"
    )
    solver: Literal["auto", "cg", "direct"] = parameter(
        "auto", _SOLVER, "`auto` is `direct` where that is the faster."
    )
    cg_max_iterations: int = parameter(15_000, _ITERATIONS, "Limit of conjugate gradients.")
    cg_tolerance: float = parameter(1e-6, _TOLERANCE, "Relative residual at which they stop.")


class Deconvolve(Section):
    data_term: Literal["signal", "kernels", "trace"] = parameter(
        "signal",
        Words(("signal", "kernels", "trace")),
        "`kernels` and `trace` are the paper's, on the core response. `signal` fits the spectrum.",
    )
    denoiser: Literal["auto", "bundled", "tv", "drunet"] | None = parameter(
        "auto",
        Words(("auto", "bundled", "tv", "drunet", "none")),
        "`auto` is `bundled` for 2D images and `tv` otherwise. `none`, without positivity, leaves "
        "a Tikhonov solution.",
    )
    drunet_weights: str = parameter(
        "auto",
        Words(("auto", "download"), File()),
        "`auto` looks in the cache folder, and `download` fetches the weights "
        "if they are not there.",
    )
    positivity: bool = parameter(True, FLAG, "Keep the image from going below zero.")
    iterations: Auto | int = parameter(
        "auto",
        auto_or(whole(1, 100_000)),
        "Of the splitting. `auto` is 10 for `kernels` and `trace`, and for `signal` depends on "
        "denoiser and solver.",
        "n_it",
    )
    nu0: Auto | float = parameter(
        "auto", auto_or(Number(1e-16, 1e3)), "Strength of the prior: larger is smoother.", "ν₀"
    )
    beta: Auto | tuple[Floats, ...] = parameter(
        "auto",
        auto_or(Several(Several(Number(0, 1e6)))),
        "For `kernels`, a weight per entry: a row per channel, a column per drive axis. `auto` is "
        "1 for the entries that the scan gives.",
        "β_ij",
    )
    cut_percent: float = parameter(
        5.0, Number(0, 40, "%"), "Share of the core response dropped at each border.", "% cut"
    )
    padding_percent: float = parameter(
        5.0,
        Number(0, 100, "%"),
        "Share by which the unknown image is widened at each border, and cropped afterwards.",
        "% padding",
    )
    solver: Literal["auto", "cg", "direct"] = parameter(
        "auto", _SOLVER, "`auto` is `direct` for images and `cg` for volumes."
    )
    cg_max_iterations: int = parameter(
        10_000, _ITERATIONS, "Limit of conjugate gradients, for `kernels` and `trace`."
    )
    cg_tolerance: float = parameter(1e-12, _TOLERANCE, "Relative residual at which they stop.")


class Output(Section):
    iron_factor: float | None = parameter(
        None,
        Words(("none",), Number(1e-40, 1e40)),
        "mol(Fe)/L per image unit, from a reference sample. The image is then in mol(Fe)/L.",
    )
    picture: bool = parameter(True, FLAG, "Write a PNG beside the image.")
