"""Train the unrolled fit of series: python -m tools.train_unrolled [-o WEIGHTS.npz]

The whole of `methods/unrolled.py` is trained from end to end, on random scanners and images:
its two small networks, and the penalty and relaxation of each iteration.
Seeded; the defaults take about 15 minutes on one core. The shipped weights had such a run with
more bell-shaped spots, and then 4,000 steps with --start and the settings below.
"""

import argparse
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from torch.nn import functional

from mpirecon.arrays import Array
from mpirecon.methods.schedule import LARGEST_NU
from mpirecon.methods.unrolled import LEARNED
from tools.training_images import SIZE, spots, training_image
from tools.training_scanners import Scanner, random_scanner

WEIGHTS = Path(__file__).parents[1] / "mpirecon" / "numerics" / "denoisers" / "unrolled.npz"
BATCH = 12
FINE, COARSE = 16, 32  # channels at a half and a quarter of the image's resolution
ITERATIONS = 7  # those in LEARNED have a network, and the others only clip
SNR_RANGE = (50.0, 10_000.0)  # the signal's norm over the noise of one row
SPOTS_SHARE, EMPTY_SHARE = 0.3, 0.01
ERROR_FLOOR = 1e-3  # mean square, relative to the peak: smaller errors count less
AMOUNT_WEIGHT = 2.5  # an amount that is 10 % off costs about as much as 1 dB
SCHEDULE_SHARE = 0.25  # of the steps, at the start, in which the first iterations learn too


class Stage(nn.Module):
    """A U-Net of two scales on cells of 2 × 2 pixels, which hands its features to the next."""

    def __init__(self, remembers: bool) -> None:
        super().__init__()
        self.head = nn.Conv2d(8 + FINE if remembers else 12, FINE, 3, padding=1)
        self.down = nn.Conv2d(FINE, COARSE, 2, 2)
        self.first = nn.Conv2d(COARSE, COARSE, 3, padding=1)
        self.second = nn.Conv2d(COARSE, COARSE, 3, padding=1)
        self.up = nn.ConvTranspose2d(COARSE, FINE, 2, 2)
        self.merge = nn.Conv2d(FINE, FINE, 3, padding=1)
        self.tail = nn.Conv2d(FINE, 4, 1)
        nn.init.zeros_(self.tail.weight)
        for layer in self.children():
            nn.init.zeros_(layer.bias)

    def forward(self, images: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """From images (N, 2 or 3, H, W), a correction (N, H, W) and the features."""
        cells = functional.pixel_unshuffle(images, 2)
        cells = cells if memory is None else torch.cat([cells, memory], 1)
        fine = self.head(cells.contiguous(memory_format=torch.channels_last)).relu()
        coarse = self.down(fine).relu()
        coarse = coarse + self.second(self.first(coarse).relu())
        features = fine + self.merge((fine + self.up(coarse)).relu())
        return functional.pixel_shuffle(self.tail(features), 2)[:, 0], features


class Unrolled(nn.Module):
    """`methods.unrolled.unrolled_fit` in torch, before its last clipping."""

    def __init__(self) -> None:
        super().__init__()
        self.stages = nn.ModuleList([Stage(False), Stage(True)])
        self.log_penalties = nn.Parameter(torch.zeros(ITERATIONS))
        self.relaxations = nn.Parameter(torch.full((ITERATIONS,), 1.4))

    def forward(
        self, vectors: Tensor, squares: Tensor, target: Tensor, nu: Tensor, all_learn: bool = True
    ) -> Tensor:
        """vectors (R, SIZE²), squares (R,): of AᵀA. target (N, R): Aᵀ data / peak. nu: (N, 1)."""
        tikhonov = (target / (squares + nu)) @ vectors
        image, dual, memory = tikhonov.relu(), torch.zeros_like(tikhonov), None
        for index in range(ITERATIONS):
            penalty = self.log_penalties[index].exp()
            prior = image - dual / penalty
            change = (target - squares * (prior @ vectors.T)) / (squares + penalty * nu)
            fitted = prior + change @ vectors
            noisy = dual / penalty + image + self.relaxations[index] * (fitted - image)
            clean = noisy
            if index in LEARNED:
                shown = [noisy, image, tikhonov] if memory is None else [noisy, image]
                correction, memory = self.stages[LEARNED.index(index)](
                    torch.stack(shown, 1).view(len(nu), -1, SIZE, SIZE), memory
                )
                clean = noisy + correction.flatten(1)
            image = clean.relu()
            dual = (noisy - image) * penalty
            if index < LEARNED[0] and not all_learn:
                image, dual = image.detach(), dual.detach()
        return clean


def loss_of(model: Unrolled, truth: Array, scanner: Scanner, rng: Generator, early: bool) -> Tensor:
    """Of one batch of scans, with about the same SNR, so that they need the same components."""
    values, flat = scanner.values, truth.reshape(len(truth), -1)
    signal = values * (flat @ scanner.vectors.T)
    snr = np.exp(rng.uniform(*np.log(SNR_RANGE)) + rng.uniform(-0.5, 0.5, (len(flat), 1)))
    gain = snr / np.linalg.norm(signal, axis=1, keepdims=True)
    gain *= rng.random(gain.shape) > EMPTY_SHARE
    # Real tracers fit the model only roughly, and a fit allows for that by overstating the noise.
    error = rng.choice([0, 0, 0, 0.02], gain.shape) * rng.normal(size=signal.shape)
    noise = np.minimum(rng.uniform(0.3, 2.5, gain.shape), 1) * 0.5**0.5
    target = values * (gain * signal * (1 + error) + noise * rng.normal(size=signal.shape))

    nu = np.full(gain.shape, 1e-4)
    for _ in range(2):
        tikhonov = (target / (values**2 + nu)).astype(np.float32) @ scanner.vectors
        nu = np.minimum(abs(tikhonov).max(axis=1, keepdims=True) ** -2.0, LARGEST_NU)
    peak, nu = nu**-0.5, nu * np.exp(rng.normal(0, 0.2, nu.shape))
    first = np.searchsorted(values**2, 3e-3 * nu.min())
    parts = scanner.vectors[first:], values[first:] ** 2, target[:, first:] / peak, nu
    clean = model(*(torch.from_numpy(part).float() for part in parts), early)

    wanted = torch.from_numpy(flat * gain / peak).float()
    image = clean.relu()
    # The leak keeps a gradient where the output is clipped but there is tracer.
    leaky = image + 0.3 * (clean - image) * (wanted > 0)
    errors = (leaky - wanted).square().mean(1) / wanted.amax(1).clamp(min=0.5) ** 2
    excess = (image - wanted).sum(1) / wanted.sum(1).clamp(min=20)
    amounts = (excess**2 + 0.01**2).sqrt().log1p()
    return ((errors + ERROR_FLOOR).log() + AMOUNT_WEIGHT * amounts).mean()


class Muon(torch.optim.Optimizer):
    """Momentum whose singular values are evened out (Jordan et al., 2024).

    torch has this only for matrices, and only in bfloat16, which many processors lack.
    """

    def __init__(self, weights: Iterable[Tensor]) -> None:
        super().__init__(weights, {"lr": 0.0})

    @torch.no_grad()
    def step(self) -> None:
        (group,) = self.param_groups
        for weight in group["params"]:
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
            matrix = weight.grad.lerp(momentum.lerp_(weight.grad, 0.07), 0.93).flatten(1)
            matrix = matrix / (matrix.norm() + 1e-12)
            for _ in range(5):
                gram = matrix @ matrix.T
                matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
            weight.mul_(1 - 0.02 * group["lr"]).sub_(matrix.view(weight.shape), alpha=group["lr"])


def train(steps: int, images: int, scanners: int, seed: int, start: Path | None = None) -> Unrolled:
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    drawn = (
        spots(rng) if rng.random() < SPOTS_SHARE else training_image(rng) for _ in range(images)
    )
    pool = np.stack([image for image in drawn if image.max() > 0.5])
    bank = [random_scanner(rng) for _ in range(scanners)]
    bank = [Scanner(scanner.values, scanner.vectors.astype(np.float32)) for scanner in bank]
    model = Unrolled().to(memory_format=torch.channels_last)
    if start:
        model.load_state_dict({name: torch.tensor(value) for name, value in np.load(start).items()})
    inner = {n: p for n, p in model.named_parameters() if p.ndim == 4 and "tail" not in n}
    others = [p for n, p in model.named_parameters() if n not in inner]
    optimisers = {Muon(inner.values()): 0.01, torch.optim.Adam(others, fused=True): 0.002}
    began, recent = time.perf_counter(), 0.0
    for step in range(steps):
        batch = np.rot90(pool[rng.integers(len(pool), size=BATCH)], int(rng.integers(4)), (1, 2))
        batch = np.ascontiguousarray(batch[:, :: rng.choice([1, -1])])
        scanner = bank[rng.integers(len(bank))]
        loss = loss_of(model, batch, scanner, rng, step < SCHEDULE_SHARE * steps)
        model.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        for optimiser, rate in optimisers.items():
            optimiser.param_groups[0]["lr"] = rate * min((step + 1) / 100, 1 - step / steps)
            optimiser.step()
        recent += 0.005 * (loss.item() - recent)
        if step % 1000 == 0:
            print(
                f"step {step}, {time.perf_counter() - began:.0f} s, loss {recent:.3f}", flush=True
            )
    return model


def arrays_of(model: Unrolled) -> dict[str, Array]:
    return {name: value.contiguous().numpy() for name, value in model.state_dict().items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--images", type=int, default=16_000)
    parser.add_argument("--scanners", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("-o", "--output", type=Path, default=WEIGHTS)
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    with threadpool_limits(1):
        model = train(options.steps, options.images, options.scanners, options.seed, options.start)
    np.savez(options.output, allow_pickle=False, **arrays_of(model))


if __name__ == "__main__":
    main()
