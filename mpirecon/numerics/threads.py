"""Threaded work in pieces of fixed size, so that results do not depend on the thread count."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mpirecon.arrays import Array

BLOCK_ROWS = 384  # of a product, for each task: enough for BLAS to reach its full speed
STACK_VOXELS = 26_000  # at a time: more leave the cache, and fewer make threads wait for the GIL


def stack_size(voxels: int) -> int:
    """How many images of so many `voxels` to work on together: a power of 2, as chunks are."""
    return int(2 ** int(np.log2(max(STACK_VOXELS / max(voxels, 1), 1))))


def in_threads(
    function: Callable[[Array], Array], frames: Array, threads: int, per_task: int
) -> Array:
    """Apply `function` to stacks of `per_task` frames, and join the results."""
    if len(frames) <= per_task:
        return function(frames)
    stacks = [frames[start : start + per_task] for start in range(0, len(frames), per_task)]
    if threads == 1:
        return np.concatenate([function(stack) for stack in stacks])
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(function, stacks)))


def product(left: Array, right: Array, threads: int) -> Array:
    return in_threads(lambda rows: rows @ right, left, threads, BLOCK_ROWS)


def gram(rows: Array, threads: int) -> Array:
    """rows @ rows.T"""
    result = np.empty((len(rows), len(rows)), rows.dtype)

    def fill(start: int) -> None:
        block = slice(start, start + BLOCK_ROWS)
        result[block, block] = rows[block] @ rows[block].T
        result[block, :start] = rows[block] @ rows[:start].T
        result[:start, block] = result[block, :start].T

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, reversed(range(0, len(rows), BLOCK_ROWS))))
    return result
