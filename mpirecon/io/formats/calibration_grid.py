"""The orders in which a calibration may store its grid, and detecting them from the spectra."""

import itertools

import numpy as np

from mpirecon.arrays import Array

ORDERS = {
    "raster": "line by line",
    "meander": "in a meander that turns at the end of every line",
    "plane_meander": "in a meander that runs backwards where line plus plane number is odd",
    "mirrored_planes": "line by line, with the lines of every second plane reversed",
}
"""Bruker's robot takes `meander` and MPIMeasurements.jl's `plane_meander`. They differ if a plane
has an even number of lines. Sorting one as if it were the other leaves `mirrored_planes`."""

HIGHEST_ORDER = 4  # of the mixing products compared; higher ones vary too fast between neighbours
# On the steps in which two orders differ, the true one's roughness is below both of these:
MAX_ROUGHNESS = 0.5  # of that between unrelated positions: the true order must be clearly smooth
MAX_ROUGHNESS_RATIO = 0.5  # of a rival order's, on the steps where they differ, for a clear choice


def visited_voxels(size: Array, order: str = "raster", axes: str = "xyz") -> Array:
    """Return the x, y and z index at each step, (O, 3). `axes` names the fastest axis first."""
    slow_to_fast = ["xyz".index(letter) for letter in reversed(axes)]
    _, lines, length = shape = size[slow_to_fast].tolist()
    plane, line, step = np.indices(shape).reshape(3, -1)
    turns = {"meander": line + plane * lines, "plane_meander": line + plane}
    backwards = turns.get(order, plane * (order == "mirrored_planes")) % 2
    step = np.where(backwards, length - 1 - step, step)
    if order in turns:
        line = np.where(plane % 2, lines - 1 - line, line)
    return np.array([plane, line, step])[np.argsort(slow_to_fast)].T


def middle_plane_steps(size: Array, axes: str) -> Array:
    """Return the steps in the two middle planes, which are the same steps in every order."""
    planes = size["xyz".index(axes[-1])]
    first = max(planes // 2 - 1, 0)
    return np.arange(size.prod()).reshape(planes, -1)[first : first + 2].ravel()


def smooth_bins(drive_bins: Array) -> Array:
    """Return the bins of low mixing products, well above the drive frequencies themselves."""
    bins = set()
    for order in range(2, HIGHEST_ORDER + 1):
        tones = itertools.combinations_with_replacement([*drive_bins, *-drive_bins], order)
        bins |= set(map(sum, tones))
    return np.array(sorted(n for n in bins if n > 1.5 * drive_bins.max()), int)


def smoothest_order(rows: Array, voxels: dict[str, Array], stated: str) -> tuple[str, bool]:
    """Choose the order in which neighbouring voxels have the most similar `rows` (S, R).

    Returns it, and whether the choice is clear.
    voxels: for each order, the indices (S, 3) of the rows' voxels. A coarse or noisy grid is rough
    in any order; `stated` then stands, and the choice is not clear.
    """
    rows = (rows - rows.mean(axis=0)) / (abs(rows).max(initial=0) or 1)
    unrelated = 2 * np.sum(abs(rows) ** 2) / len(rows)
    pairs = {order: _neighbours(indices) for order, indices in voxels.items()}

    def roughness(chosen: set[tuple[int, int]]) -> float:
        first, second = np.array(sorted(chosen)).T
        return float(np.sum(abs(rows[first] - rows[second]) ** 2) / len(chosen))

    def beats(one: str, other: str) -> bool:
        own, others = roughness(pairs[one] - pairs[other]), roughness(pairs[other] - pairs[one])
        return own < MAX_ROUGHNESS * unrelated and own < MAX_ROUGHNESS_RATIO * others

    if not pairs[stated]:
        return stated, True
    best = min([stated, *voxels], key=lambda order: roughness(pairs[order]))
    rivals = [order for order in voxels if pairs[order] != pairs[stated]]
    if best in rivals and beats(best, stated):
        return best, True
    return stated, all(beats(stated, order) for order in rivals)


def _neighbours(voxels: Array) -> set[tuple[int, int]]:
    """The pairs of indices into `voxels` (S, 3) that lie side by side."""
    index_of = {tuple(voxel): index for index, voxel in enumerate(voxels.tolist())}
    return {
        (min(index, other), max(index, other))
        for step in np.eye(3, dtype=int)
        for index, voxel in enumerate((voxels + step).tolist())
        if (other := index_of.get(tuple(voxel))) is not None
    }
