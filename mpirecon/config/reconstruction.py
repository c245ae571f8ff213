"""The parameters of a reconstruction. Values are in SI units."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from mpirecon import limits
from mpirecon.config.quantities import DIAMETER, TAU, Auto, Floats
from mpirecon.config.section import parameter
from mpirecon.config.values import FLAG, File, Number, Several, Words, auto_or, whole
from mpirecon.physics.particles import Material, Species, Tracer

TYPICAL_DIAMETER = 20e-9  # m; stands in for an unknown core, and is near the paper's 21 nm
LARGEST_SAMPLE = 0.05  # m; a larger calibration sample is taken for a mistake in the unit
KACZMARZ_FREQUENCY = 80e3  # Hz; the customary lowest frequency of Kaczmarz's rows
KACZMARZ_HARMONIC = 3.3  # drive frequencies; the same limit for a drive of 24.3 kHz
_SOLVER = Words(("auto", "cg", "direct"))
_ITERATIONS = whole(1, 10**7)
_TOLERANCE = Number(1e-16, 0.1)


@dataclass(frozen=True)
class Particles:
    diameter: Auto | float = parameter(
        "auto", auto_or(DIAMETER), "Magnetic core diameter. `simulate` takes `auto` as 20 nm.", "d"
    )
    model: Literal["auto", "debye"] = parameter(
        "auto",
        Words(("auto", "debye")),
        "`debye` is the paper's: one size and one τ. `auto` departs from that, and from a given "
        "diameter, if the scan contradicts them, unless `adapt.tau` is given.",
    )
    saturation_magnetization: float = parameter(
        4.74e5,
        Number(1e4, 3e6, "A/m"),
        "Saturation magnetisation of the cores. The default is magnetite's.",
        "M_sat",
    )
    temperature: float = parameter(293.0, Number(100, 600, "K"), "Temperature of the sample.", "T")
    tracer: tuple[str, ...] | None = parameter(
        None,
        Words(("none",), Several(File(), 4)),
        "Files that `calibrate` wrote, one for each tracer in the scan. `--tracer` sets this.",
    )
    system_matrix: tuple[str, ...] | None = parameter(
        None,
        Words(("none",), Several(File(), 4)),
        "Measured calibrations, one for each tracer, in place of any model. `--system-matrix` sets "
        "this.",
    )
    matrix_sample_size: Auto | Floats = parameter(
        "auto",
        auto_or(Several(Number(0, LARGEST_SAMPLE, "m"))),
        "Extent of a system matrix's sample, as for `calibrate --sample-size`. `auto` is the "
        "file's, or else follows from the tracer's volume and the grid.",
    )
    matrix_center: Auto | Floats = parameter(
        "auto",
        auto_or(Several(Number(-2, 2, "m"))),
        "Where the middle of a system matrix's places lies in the scanner, as x, y, z. `auto` is "
        "where the file has it.",
    )
    matrix_order: Literal["auto", "raster", "meander", "plane_meander", "mirrored_planes"] = (
        parameter(
            "auto",
            Words(("auto", "raster", "meander", "plane_meander", "mirrored_planes")),
            "The order in which a system matrix stores its grid. `auto` is the header's, unless "
            "the spectra show another.",
        )
    )
    matrix_conversion: bool = parameter(
        False,
        FLAG,
        "Apply `dataConversionFactor` to a system matrix that is stored as spectra. MPIFiles.jl "
        "has applied it already.",
    )
    matrix_overrides: bool = parameter(
        True,
        FLAG,
        "Whether `gradient`, `offsets`, `receivers` and `negate_drive` of `preprocess` also "
        "replace what a system matrix's header states.",
    )

    @property
    def material(self) -> Material:
        return Material(self.saturation_magnetization, self.temperature)

    @property
    def nominal(self) -> Tracer:
        """Langevin particles of the given diameter, or else of a typical one."""
        return self.langevin(TYPICAL_DIAMETER if self.diameter == "auto" else self.diameter)

    @property
    def saturation_field(self) -> float:
        """H_sat of the `nominal` particles, in tesla."""
        return self.material.saturation_field(self.nominal.diameter)

    def langevin(self, diameter: float) -> Tracer:
        return Tracer((Species(diameter),), self.material)


@dataclass(frozen=True)
class GridSection:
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


@dataclass(frozen=True)
class Adapt:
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


@dataclass(frozen=True)
class Core:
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
    cg_max_iterations: int = parameter(
        15_000, _ITERATIONS, "The most iterations of conjugate gradients."
    )
    cg_tolerance: float = parameter(
        1e-6, _TOLERANCE, "Relative residual at which conjugate gradients stop."
    )


@dataclass(frozen=True)
class Deconvolve:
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
    debias: Auto | bool = parameter(
        "auto",
        auto_or(FLAG),
        "For `signal`, make the picture agree with the amounts that are measured from the data. "
        "`auto` does so unless the fit is a plain Tikhonov solution.",
    )
    iterations: Auto | int = parameter(
        "auto",
        auto_or(whole(1, 100_000)),
        "Iterations of data step and denoiser. `auto` is 10 for `kernels` and `trace`, and for "
        "`signal` depends on denoiser and solver. For `bundled`, 1 is the quick unrolled fit, "
        "which a series of over 16 planes gets. For `none`, up to 5 give a positive Tikhonov "
        "image.",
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
    padding_percent: Auto | float = parameter(
        "auto",
        auto_or(Number(0, 100, "%")),
        "Share by which the unknown image is widened at each border, and cropped afterwards. "
        "`auto` is 5, or more if the signal fit finds tracer outside.",
        "% padding",
    )
    solver: Literal["auto", "cg", "direct", "kaczmarz"] = parameter(
        "auto",
        Words((*_SOLVER.words, "kaczmarz")),
        "`auto` is `direct` wherever that is the faster. `kaczmarz` is the customary method, "
        "with `nu0` as its relative λ, `iterations` sweeps and no denoiser.",
    )
    kaczmarz_weighting: Literal["noise"] | None = parameter(
        None, Words(("none", "noise")), "`noise` divides each row by the scan's noise in its bin."
    )
    kaczmarz_rows: Literal["complex", "real"] = parameter(
        "complex",
        Words(("complex", "real")),
        "`real` takes the real and the imaginary part of a row as two rows, and converges sooner.",
    )
    kaczmarz_snr_threshold: float = parameter(
        2.0, Number(0, 1e6), "Kaczmarz leaves out the rows of a system matrix with a lower SNR."
    )
    kaczmarz_min_frequency: Auto | float = parameter(
        "auto",
        auto_or(Number(0, 1e9, "Hz")),
        "Kaczmarz leaves out lower bins. `auto` is 80 kHz, or for a slower drive than 24 kHz just "
        "above its third harmonic.",
    )
    cg_max_iterations: int = parameter(
        10_000,
        _ITERATIONS,
        "The most iterations of conjugate gradients, for `kernels` and `trace`.",
    )
    cg_tolerance: float = parameter(
        1e-12, _TOLERANCE, "Relative residual at which conjugate gradients stop."
    )

    @property
    def padding(self) -> float:
        """The padding at each border in percent, before any widening for tracer outside."""
        return 5.0 if self.padding_percent == "auto" else self.padding_percent

    def lowest_frequency(self, drive_frequencies: Iterable[float]) -> float:
        """Return the lowest frequency of Kaczmarz's rows in Hz, for drive frequencies in Hz."""
        if self.kaczmarz_min_frequency != "auto":
            return self.kaczmarz_min_frequency
        return min(KACZMARZ_FREQUENCY, KACZMARZ_HARMONIC * max(drive_frequencies))

    @property
    def is_linear(self) -> bool:
        return self.denoiser is None and not self.positivity


@dataclass(frozen=True)
class Output:
    iron_factor: float | None = parameter(
        None,
        Words(("none",), Number(1e-40, 1e40)),
        "mol(Fe)/L per image unit, from a reference sample. The image is then in mol(Fe)/L.",
    )
    picture: bool = parameter(True, FLAG, "Write a PNG beside the image.")
