"""Scans of a small sample as a term of the posterior: the tracer's distribution is known."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.dictionary import simulation_groups
from mpirecon.calibration.posterior import Prediction, State, Term
from mpirecon.calibration.priors import DRIVE_PHASE_ERROR, FREE, Prior, drive_prior, joint
from mpirecon.context import Context
from mpirecon.data.measured_rows import MeasuredSamples
from mpirecon.data.signal import Signal
from mpirecon.models.mixture import slab_node
from mpirecon.models.noise import NoiseModel
from mpirecon.numerics.operator import as_real
from mpirecon.numerics.quadratic import sparse_approximation
from mpirecon.numerics.threads import in_threads
from mpirecon.physics.particles import Material, Species, Tracer
from mpirecon.physics.point_spectra import point_spectra
from mpirecon.physics.scanner import Scanner
from mpirecon.physics.sequence import ScanSequence

MM = 1e-3
# Standard deviations of the priors. The paper's own scanner is off by 5 to 15 %.
GRADIENT_ERROR, SHEAR, ORIGIN_ERROR = 0.15, 0.03, 1.0  # shares, and mm
DRIVE_ERROR = 0.04  # of one amplitude against the others
POSITION_ERROR, UNKNOWN_POSITION = 0.1, 5.0  # mm: a robot's and the field's error; none stated
AMOUNT_ERROR = 0.02  # of one sample at different positions, since the coils are not uniform
NODE_DISTANCE = {1: 5e-4, 2: 7e-4, 3: 1.1e-3}  # T between quadrature nodes, by the image's axes
DIFFERENCE = 0.004  # in mm, rad and shares, for derivatives
LINEAR_RANGE = 0.02  # likewise, up to which they hold
LEADING_SPECIES = 3
SHIFT, GAIN, PHASE, AMOUNT = slice(0, 3), slice(3, 6), slice(6, 9), 9
"""What the fields do to one sample: its position in the header's field (mm), the drive's log gains
and phases, and its log amount."""
MAP, ORIGIN, DRIVES, OWN = slice(0, 9), slice(9, 12), slice(12, 18), 18
"""The fields' parameters: the scanner's, and from OWN on the samples' shifts and their amounts."""


@dataclass(frozen=True, eq=False)
class Samples:
    """One sample of `size` (3,) m, scanned with one sequence at M positions.

    spectra: complex (M, P, C, K). noise: (P, C, K), inf in unusable bins.
    positions: (M, 3) m; None for one scan at a position that is not known.
    """

    sequence: ScanSequence
    channels: tuple[int, ...]
    spectra: Array
    noise: Array
    size: Array
    positions: Array | None = None

    @classmethod
    def of(cls, measured: MeasuredSamples, signal: Signal) -> "Samples":
        """A calibration's, in the patches of `signal` that it was measured in, else the first."""
        shifts = np.linalg.norm(measured.shifts, axis=1)
        patches = np.flatnonzero(shifts < MM / 10) if shifts.min() < MM / 10 else [shifts.argmin()]
        spectra = np.zeros((len(measured.positions), *signal.noise.shape), np.complex64)
        noise = np.full(signal.noise.shape, np.inf)
        for index in patches:
            patch = measured.patches[index]
            spectra[:, index, patch.bins], noise[index, patch.bins] = patch.values, patch.noise
        noise[~np.isfinite(signal.clearest.noise)] = np.inf
        size = measured.sample_size
        positions = measured.positions + measured.shifts[patches[0]]
        return cls(signal.sequence, signal.channels, spectra, noise, size, positions)

    def subset(self, chosen: Array) -> "Samples":
        positions = None if self.positions is None else self.positions[chosen]
        return replace(self, spectra=self.spectra[chosen], positions=positions)


def sample_extent(size: tuple[float, ...], sequence: ScanSequence) -> Array:
    """(3,) m. One value is a flat square in a plane, and a cube in a volume."""
    if len(size) == 1:
        return size[0] * np.isin(range(3), sequence.axes)
    return np.array((*size, 0)[:3])


def quadrature(sequence: ScanSequence, size: Array) -> tuple[Array, Array]:
    """Gauss's offsets (Q, 3) m and weights (Q,) over a box of `size`."""
    height = slab_node(sequence, size)
    widths = np.where(height, 0, size) / sequence.kernel_width(NODE_DISTANCE[len(sequence.axes)])
    rules = [np.polynomial.legendre.leggauss(n) for n in np.ceil(widths).clip(1, 4).astype(int)]
    nodes = np.array([*itertools.product(*(nodes for nodes, _ in rules))])
    weights = np.prod([*itertools.product(*(weights for _, weights in rules))], axis=1)
    if nodes.shape == (8, 3) and nodes.all():  # a tetrahedron of them is exact to the same degree
        nodes, weights = nodes[nodes.prod(axis=1) > 0], weights[:4]
    return nodes * size / 2 + height, weights / weights.sum()


class Geometry:
    """The fields' parameters: the scanner's, then a shift and an amount for each of M positions.

    `local` (M, 10, F) maps them to what they do to each sample.
    """

    def __init__(
        self, sequence: ScanSequence, positions: Array, is_stated: Array, group: Array, scale: Array
    ) -> None:
        """positions: (M, 3) m. is_stated: (M,) bool. group: (M,), alike for one sample's scans.

        scale: (3,), a first factor on the gradient; NaN where the positions cannot tell it.
        """
        count, millimetres = len(positions), positions / MM * is_stated[:, None]
        self._is_stated, self._group, self._scale = is_stated, group, np.nan_to_num(scale, nan=1)
        imaged, driven = (np.isin(range(3), axes) for axes in (sequence.axes, sequence.drive_axes))
        size, own = OWN + 4 * count, np.eye(count)
        self.positions, self.local = positions, np.zeros((count, AMOUNT + 1, size))
        for index, local in enumerate(self.local):
            local[SHIFT, MAP] = np.kron(np.eye(3), millimetres[index])
            local[SHIFT, ORIGIN] = np.eye(3) * is_stated[index]
            local[GAIN.start : AMOUNT, DRIVES] = np.eye(6)
            local[SHIFT, OWN:-count] = np.kron(own[index], np.eye(3))
            local[AMOUNT, -count:] = own[index]
        # One position cannot tell an origin from a gradient, and the gradient is the likelier.
        has_origin = is_stated.sum() > 1
        gradient = np.where(np.eye(3), GRADIENT_ERROR * np.isfinite(scale), SHEAR * has_origin)
        moves = np.where(np.isfinite(scale), POSITION_ERROR * has_origin, UNKNOWN_POSITION)
        self.prior = joint(
            Prior.independent(gradient * np.outer(imaged, imaged) * is_stated.any()),
            Prior.independent(ORIGIN_ERROR * imaged * has_origin),
            drive_prior(driven, DRIVE_ERROR),
            drive_prior(driven, DRIVE_PHASE_ERROR),
            Prior.independent(moves * np.outer(is_stated, imaged), float(np.isfinite(scale).all()))
            + Prior.independent(UNKNOWN_POSITION * np.outer(~is_stated, imaged)),
            Prior.independent(np.full(count, AMOUNT_ERROR * (count > 1)), 1.0)
            + Prior.of(1.0 * (group[:, None] == np.unique(group)), FREE),
        )

        self.prior.mean[MAP] = np.diag(np.sign(self._scale) - 1).ravel()  # a mirrored axis
        self._imaged, self._has_origin, self._is_open = imaged, has_origin, np.isnan(scale)

    def part(self, scans: slice) -> tuple[Array, Array]:
        """`positions` and `local` of some of the M."""
        return self.positions[scans], self.local[scans]

    def start(self, seen: Array) -> Array:
        """The parameters (F,) that put the samples about where they are `seen` (M, 3) m."""
        fields = np.zeros(self.local.shape[2])
        fields[MAP] = np.diag(self._scale - 1).ravel()
        offsets = (seen - self.positions * self._scale)[self._is_stated] / MM * self._imaged
        if self._has_origin:
            fields[ORIGIN] = np.median(offsets, axis=0)
        elif len(offsets):
            fields[OWN + 3 * self._is_stated.argmax() :][:3] = offsets[0] * self._is_open
        return fields

    def amounts(self, levels: Array) -> Array:
        """The parameters (F,) that give each group's sample that log amount, and nothing else."""
        return np.r_[np.zeros(self.local.shape[2] - len(self._group)), levels[self._group]]

    @staticmethod
    def scanner(fields: Array) -> Scanner:
        gradient_map = np.eye(3) + fields[MAP].reshape(3, 3)
        origin = -np.linalg.solve(gradient_map, fields[ORIGIN] * MM)
        gains, phases = fields[DRIVES].reshape(2, 3)
        return Scanner(gradient_map, origin, np.exp(gains), phases)


class SampleTerm(Term):
    """Each species is simulated at the positions once. Small moves from there count as linear.

    bins: bool (P, K), the B bins that are used on all channels.
    """

    def __init__(
        self,
        samples: Samples,
        bins: Array,
        positions: Array,
        local: Array,
        material: Material,
        context: Context,
    ) -> None:
        """`positions` and `local` are the `Geometry`'s, for these samples."""
        self.samples, self.bins, self._positions, self._local = samples, bins, positions, local
        self._material, self._context = material, context
        self._offsets, self._weights = quadrature(samples.sequence, samples.size)
        power = np.sqrt(np.mean(abs(samples.spectra) ** 2, axis=0))
        noise = NoiseModel.around(power, samples.noise)
        noise = NoiseModel(self.rows(noise.measured), self.rows(noise.envelope), 0.1)
        omega = samples.sequence.omega[np.nonzero(bins)[1]]
        super().__init__(self.rows(samples.spectra), omega, noise)
        self._centre = np.full(local.shape[:2], np.inf)
        self._simulated: dict[Species, Array] = {}
        self._species: Sequence[Species] = ()
        self._parts = self._slopes = np.zeros((AMOUNT, *self.data.shape))

    def rows(self, spectra: Array) -> Array:
        """From (..., P, C, K) to (..., C, B)."""
        return spectra.swapaxes(-3, -2)[..., self.bins]

    def simulate(self, species: Sequence[Species], state: State) -> bool:
        """Make `species` the ones that the shares refer to. Returns whether the fields had moved
        too far for the spectra that were simulated before."""
        local = self._local @ state.fields
        if has_moved := bool(abs(local - self._centre)[:, :AMOUNT].max() > LINEAR_RANGE):
            self._centre, self._simulated = local, {}
        new = list({each.without_lag for each in species} - self._simulated.keys())
        new.sort(key=repr)
        if new:
            self._simulated |= dict(zip(new, self._spectra(new, self._centre), strict=True))
        lags = np.array([each.lag_factor(self.omega) for each in species])[:, None, None]
        self._parts = np.array([self._simulated[each.without_lag] for each in species]) * lags
        self._species = species
        return has_moved

    def differentiate(self, state: State) -> None:
        """Find the mixture's derivatives by the fields, from the few species that mimic it best."""
        sequence, parts = self.samples.sequence, self.whitened_parts
        target, groups = state.shares @ parts, simulation_groups(self._species)
        chosen, shares = sparse_approximation(parts, target, groups, LEADING_SPECIES, 0.02)
        species, base = [self._species[n] for n in chosen], self._parts[chosen]
        self._slopes = np.zeros((AMOUNT, *self.data.shape), complex)
        first, *others = sequence.drive_axes  # only the drives' differences are fitted
        unit = np.eye(AMOUNT + 1)
        steps = {axis: unit[axis] for axis in sequence.axes}
        for part, axis in itertools.product((GAIN, PHASE), others):
            steps[part.start + axis] = unit[part][axis] - unit[part][first]
        for index, step in steps.items():
            moved = self._spectra(species, self._centre + DIFFERENCE * step)
            self._slopes[index] = np.tensordot(shares, moved - base, 1) / DIFFERENCE

    @property
    def whitened_parts(self) -> Array:
        """Each species' signal, with the weights that a flat chain would give: real (S, rows)."""
        noise = self.noise
        weights = np.isfinite(noise.measured) / np.hypot(
            1, noise.error * noise.envelope / noise.measured
        )
        return as_real(self._parts * weights)

    def predict(self, state: State, gains: Array) -> Prediction:
        local = self._local @ state.fields
        moved = np.einsum("mq,qmcb->mcb", (local - self._centre)[:, :AMOUNT], self._slopes)
        coils = np.tensordot(state.shares, self._parts, 1) + moved
        return Prediction(coils * np.exp(local[:, AMOUNT, None, None]))

    def derivatives(self, state: State, prediction: Prediction) -> tuple[Array, Array]:
        amounts = np.exp(self._local[:, AMOUNT] @ state.fields)[:, None, None]
        slopes = np.concatenate([self._slopes * amounts, prediction.coils[None]])
        by_fields = self._local.mT @ slopes.reshape(len(slopes), len(amounts), -1).swapaxes(0, 1)
        return self._parts * amounts, by_fields.swapaxes(0, 1).reshape(-1, *self.data.shape)

    def _spectra(self, species: Sequence[Species], local: Array) -> Array:
        """Of a unit moment of each species, averaged over the sample: (S, M, C, B)."""
        samples, count = self.samples, len(local)
        drive = Scanner(drive_gain=np.exp(local[0, GAIN]), drive_phase=local[0, PHASE])
        sequence = drive.apply(samples.sequence)
        points = ((self._positions + local[:, SHIFT] * MM)[:, None] + self._offsets).reshape(-1, 3)
        wanted = np.broadcast_to(self.bins[:, None], samples.noise.shape)
        order = self.rows(np.cumsum(wanted).reshape(wanted.shape) - 1)
        distinct = list(dict.fromkeys(s.without_lag for s in species))

        def simulated(index: Array) -> Array:
            tracer = Tracer((distinct[index[0]],), self._material)
            spectra = point_spectra(sequence, points, tracer, samples.channels, wanted)
            return (self._weights @ spectra.reshape(count, len(self._weights), -1))[None][
                ..., order
            ]

        spectra = in_threads(simulated, np.arange(len(distinct)), self._context.threads, 1)
        spectra = spectra[[distinct.index(s.without_lag) for s in species]]
        return spectra * np.array([s.lag_factor(self.omega) for s in species])[:, None, None]
