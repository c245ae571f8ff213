"""Train the bundled denoiser: python -m tools.train_denoiser [-o WEIGHTS.npz]

It learns to remove white noise, and also to improve the iterates of the signal fit, whose errors
are far from white: a network trained on white noise alone does no better there than TV.
Seeded; the defaults take about 45 minutes on one core with bfloat16 arithmetic.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from threadpoolctl import threadpool_limits
from torch import Tensor

from mpirecon.arrays import Array
from mpirecon.methods import schedule
from mpirecon.numerics.data_steps import DirectSolver
from mpirecon.numerics.denoisers.network import bundled, with_sigma
from mpirecon.numerics.low_rank import Factors
from mpirecon.numerics.splitting import Admm, positive_part
from tools.training_images import SIZE, training_image
from tools.training_scanners import Scanner, random_scanner

WEIGHTS = Path(__file__).parents[1] / "mpirecon" / "numerics" / "denoisers" / "bundled.npz"
BATCH = 8
UNROLLED = 3  # iterations that one gradient reaches back through
EPISODES = 12  # reconstructions under way at a time
WHITE_NOISE_STEPS = 0.04  # share of the steps, at the start, with white noise only
WHITE_NOISE_EVERY = 6
SIGMA_RANGE = (0.02, 0.6)  # relative to the image's peak
NOISE_RANGE = (1e-4, 5e-2)  # relative to the largest singular value times the image's peak

Network = Callable[[Tensor, Tensor], Tensor]


class Episode:
    """A batch of signal fits under way: `splitting.Admm` in torch, with each peak scaled to 1."""

    def __init__(self, truth: Array, scanner: Scanner, rng: Generator) -> None:
        values, vectors = scanner.values, scanner.vectors
        noise = np.exp(rng.uniform(np.log(NOISE_RANGE[0]), np.log(NOISE_RANGE[1]), (BATCH, 1)))
        flat = truth.reshape(BATCH, -1)
        # Real tracers fit the model only roughly, so some scans get an error that noise lacks.
        error = rng.choice([0, 0, 0, 0.02], (BATCH, 1)) * rng.normal(size=(BATCH, len(values)))
        data = values * (flat @ vectors.T) * (1 + error) / noise + rng.normal(size=error.shape)

        solver = DirectSolver.of(Factors(vectors, np.diag(values)), truth.shape[1:], np.float32)
        step, nu = solver.bind(data), schedule.balanced_nu(solver, data)
        tikhonov = step(np.zeros_like(truth), nu)
        start = Admm(step, positive_part(tikhonov), nu)
        start.run(range(schedule.WARM_UP_ITERATIONS), nu, positive_part, nu)
        peak = schedule.peak_of(tikhonov)[:, None]

        def tensor(array: Array) -> Tensor:
            return torch.from_numpy(array).float()

        self.vectors, self.squares, self.nu = (
            tensor(vectors),
            tensor(values**2),
            tensor(nu[:, None]),
        )
        self.target, self.truth = tensor(values * data / peak), tensor(flat / noise / peak)
        self.image = tensor(start.image.reshape(BATCH, -1) / peak)
        self.multiplier = tensor(start.multiplier.reshape(BATCH, -1) / peak)
        self.iteration, self.weight = 0, 1.0
        self.length = rng.choice([9, 9, 12, 12, 12, 30])

    def advance(self, network: Network) -> Tensor:
        """Run a few iterations, and return the loss of the last."""
        image, multiplier = self.image, self.multiplier
        for _ in range(UNROLLED):
            weight, sigma = schedule.annealed(self.iteration)
            multiplier = multiplier * (self.weight / weight)
            prior = image - multiplier
            change = self.target - self.squares * (prior @ self.vectors.T)
            noisy = image + (change / (self.squares + weight * self.nu)) @ self.vectors
            denoised = network(noisy.view(BATCH, SIZE, SIZE), torch.full((BATCH,), sigma))
            image = denoised.reshape(BATCH, -1).relu()
            multiplier = noisy - image
            self.iteration, self.weight = self.iteration + 1, weight
        self.image, self.multiplier = image.detach(), multiplier.detach()
        # The leak keeps a gradient where the output is clipped but there is tracer.
        image = image + 0.3 * (denoised.reshape(BATCH, -1) - image) * (self.truth > 0)
        return log_error(
            image / self.truth.amax(1, keepdim=True),
            self.truth / self.truth.amax(1, keepdim=True),
            1e-3,
        )


def white_noise_loss(network: Network, clean: Tensor) -> Tensor:
    clean = clean * (torch.rand(len(clean), 1, 1) > 0.05)  # from pure noise, make nothing
    sigma = torch.empty(len(clean)).uniform_(*np.log(SIGMA_RANGE)).exp()
    noisy = clean + sigma[:, None, None] * torch.randn_like(clean)
    return log_error(network(noisy, sigma), clean, 1e-3)


def log_error(images: Tensor, truth: Tensor, floor: float) -> Tensor:
    """Minus the mean PSNR, but for a factor, and for errors below `floor` counting less."""
    return ((images - truth).square().flatten(1).mean(1) + floor).log().mean()


def train(steps: int, images: int, scanners: int, seed: int, bfloat16: bool) -> dict[str, Tensor]:
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    pool = np.stack([image for _ in range(images) if (image := training_image(rng)).max() > 0.5])
    bank = [random_scanner(rng) for _ in range(scanners)]
    model = bundled().to(memory_format=torch.channels_last)
    optimiser = torch.optim.AdamW(
        model.parameters(), betas=(0.9, 0.98), weight_decay=0.05, fused=True
    )
    rates = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 9e-4, steps, pct_start=0.02, anneal_strategy="linear", cycle_momentum=False
    )

    def network(noisy: Tensor, sigma: Tensor) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16, enabled=bfloat16):
            return model(with_sigma(noisy, sigma))[:, 0].float()

    def draw(count: int) -> Array:
        batch = np.rot90(pool[rng.integers(len(pool), size=count)], int(rng.integers(4)), (1, 2))
        return np.ascontiguousarray(batch[:, :: rng.choice([1, -1])])

    episodes: dict[int, Episode] = {}
    start, recent = time.perf_counter(), 0.0
    for step in range(steps):
        if step < WHITE_NOISE_STEPS * steps or step % WHITE_NOISE_EVERY == 0:
            loss = white_noise_loss(network, torch.from_numpy(draw(2 * BATCH)))
        else:
            slot = int(rng.integers(EPISODES))
            if slot not in episodes or episodes[slot].iteration >= episodes[slot].length:
                episodes[slot] = Episode(draw(BATCH), bank[rng.integers(len(bank))], rng)
            loss = episodes[slot].advance(network)
            recent += 0.005 * (loss.item() - recent)
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        rates.step()
        if step % 1000 == 0:
            print(
                f"step {step}, {time.perf_counter() - start:.0f} s, loss {recent:.3f}", flush=True
            )
    return model.state_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=36_000)
    parser.add_argument("--images", type=int, default=40_000)
    parser.add_argument("--scanners", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--float32", action="store_true", help="for CPUs without bfloat16")
    parser.add_argument("-o", "--output", type=Path, default=WEIGHTS)
    options = parser.parse_args()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        weights = train(
            options.steps, options.images, options.scanners, options.seed, not options.float32
        )
    arrays = {name: tensor.contiguous().half().numpy() for name, tensor in weights.items()}
    np.savez(options.output, allow_pickle=False, **arrays)


if __name__ == "__main__":
    main()
