"""Receive chains from which the search of an object's scan can start, if none is known."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from mpirecon.arrays import TINY, Array
from mpirecon.calibration import priors, starts
from mpirecon.calibration.objects.search import FIRST_ERROR, knots_of
from mpirecon.calibration.objects.term import FILTER_EDGE, ObjectTerm
from mpirecon.calibration.posterior import State
from mpirecon.physics.particles import Species
from mpirecon.physics.receive_chain import Curve, ReceiveChain

WIDE = 0.2  # of log(frequency), over which the phase is averaged


def first_chains(
    terms: Sequence[ObjectTerm], guess: Species, paper: ReceiveChain | None, is_stated: bool
) -> list[ReceiveChain]:
    """The `paper`'s chain and one for each choice of the channels' signs, the likeliest first.

    is_stated: whether the data were divided by a transfer function.
    """
    term = max(terms, key=lambda each: np.linalg.norm(each.data / each.measured))
    term.use([guess])
    term.allow(FIRST_ERROR)

    def cost(chain: ReceiveChain) -> float:
        term.sources = None
        return term.cost(State.held(np.ones(1), chain), chain.response(term.omega))

    choices = [*_choices(term, term.table(guess), knots_of(terms), is_stated)]
    ranked = [min((cost(chain), n, chain) for n, chain in enumerate(own)) for own in choices]
    ranked += [(cost(paper), 0, paper)] if paper else []
    return [chain for *_, chain in sorted(ranked, key=lambda each: each[0])]


def flat_mean(terms: Sequence[ObjectTerm], start: ReceiveChain) -> Array:
    """The mean of the curve's prior, since the phase of a `start` is only a guess."""
    knots, curve = knots_of(terms), start.logarithm(knots_of(terms))
    middle = (knots > FILTER_EDGE * terms[0].rate) & (knots < np.median(terms[0].omega))
    flat = priors.flat_curve(curve, np.flatnonzero(middle) if middle.any() else np.arange(1))
    flat[: curve.size] = (curve.real - curve.real.mean(axis=1, keepdims=True)).ravel()
    return flat


def _choices(
    term: ObjectTerm, table: Array, knots: Array, is_stated: bool
) -> Iterator[list[ReceiveChain]]:
    """In sets that share their phase, and differ in how the gain goes with the frequency."""
    noise, data = term.measured, term.data[0]
    phase = _phase(knots, term.omega, data, table, noise)
    shapes = [power * np.log(knots) + 0 * phase for power in (0, 1, -1)]
    if not is_stated:  # noise from the coil has passed through the chain
        shapes.append(_noise_shape(knots, term.omega, noise))
    sizes, levels = np.linalg.norm(table, axis=0), []
    for shape in shapes:
        model = sizes * np.exp(Curve(knots, shape).logarithm_at(term.omega))
        gains = np.log(np.linalg.norm(data / noise, axis=1) + TINY)
        gains -= np.log(np.linalg.norm(model / noise, axis=1) + TINY)
        levels.append(shape + (gains - gains[0] - shape[0].mean())[:, None])
    for halves in product((0, np.pi), repeat=len(phase)):
        turn, neutral = 1j * (phase + np.array(halves)[:, None]), ReceiveChain.neutral(len(phase))
        yield [replace(neutral, curve=Curve(knots, level + turn)) for level in levels]


def _noise_shape(knots: Array, omega: Array, noise: Array) -> Array:
    """The smoothed logarithm (C, N) of `noise` (C, B)."""
    distances = (np.log(knots[:, None] / omega) / starts.WINDOW) ** 2
    window, used = np.exp(-0.5 * np.minimum(distances, 500)), np.isfinite(noise)
    return np.log(np.where(used, noise, 1)) @ window.T / (used @ window.T + TINY)


def _phase(knots: Array, omega: Array, data: Array, table: Array, noise: Array) -> Array:
    """The chain's phase (C, N) up to half a turn, from `data` (C, B) of any object.

    In equilibrium a row of `table` (nodes, C, B) has one phase at all positions, but for its sign.
    The squares of the data thus have twice the chain's phase on top of a known one.
    """
    squares, power = np.sum(table.astype(complex) ** 2, 0), np.sum(abs(table) ** 2, 0, dtype=float)
    doubled = (data * np.exp(1j * np.angle(data)))[None]
    noise = noise * ((power + TINY) / (abs(squares) + TINY)) ** 2
    return starts.first_curve(2 * knots, 2 * omega, doubled, squares[None], noise, WIDE).imag / 2
