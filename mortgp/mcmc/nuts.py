"""Pyro's No-U-Turn sampler on any potential, in coordinates whitened at its mode.

A potential is minus the log density, up to a constant, of one flat unconstrained float64 vector. It must be
differentiable once, and may be NaN or raise `LinAlgError` where the density is zero.
"""

import math
import multiprocessing
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import joblib
import numpy as np
import pyro
import torch
from pyro.infer import NUTS
from scipy.optimize import minimize
from torch import Tensor

from mortgp.errors import MortgpError
from mortgp.mcmc.chains import Chains
from mortgp.runtime import progress_bar, torch_threads

Potential = Callable[[Tensor], Tensor]

TARGET_ACCEPTANCE = 0.8
NORMAL_ACCEPTANCE = 0.65  # the most efficient for a standard normal
NORMAL_WARMUP_DEPTH = 5
MAX_TREE_DEPTH = 8
MIN_CURVATURE = 0.1  # caps a flat direction's first scale at about 3; warm-up corrects it
WORTH_WORKERS = 12.0  # seconds of sampling, below which starting processes costs more than it saves
_USUAL_GRADIENTS = 10  # in an iteration
_LEAPFROG_SECONDS = 4e-4  # Pyro's own share of a step


def find_mode(potential: Potential, start: Tensor, max_iterations: int = 15_000) -> Tensor:
    """The potential's minimum, by L-BFGS from `start`."""
    first, _ = value_and_gradient(potential, start)
    if not math.isfinite(first):
        raise MortgpError(
            "The posterior density is zero at its starting values. Check the data with task=inspect."
        )

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_gradient(potential, start.new_tensor(x))
        # SciPy's line search backs off from a high value, but stops at an infinite one.
        return min(value, first + 1e3), gradient.cpu().numpy()

    options = {"maxcor": 30, "maxiter": max_iterations}
    found = minimize(objective, start.cpu().numpy(), jac=True, method="L-BFGS-B", options=options)
    return start.new_tensor(found.x)


def sample(
    potential: Potential,
    mode: Tensor,
    *,
    chains: int,
    warmup: int,
    samples: int,
    seed: int,
    hessian: Tensor | None = None,
    near_normal: bool = False,
    workers: int | None = None,
    title: str = "Sampling",
    progress: bool = False,
) -> Chains:
    """Run `chains` chains of `warmup` discarded and `samples` kept iterations each.

    Args:
        hessian: Of the potential at the mode; by default, central differences of its gradient.
        near_normal: Say so if the posterior is close to the normal that the Hessian describes. Warm-up then tunes the
            step size alone, and after it a trajectory ends at half a period.
        workers: Processes to run chains in; by default one a core, if the run is long enough to gain. The draws
            do not depend on it. On a GPU, or inside a worker process, chains always run in sequence.
    """
    mode = mode.detach()
    with torch_threads(1):  # a chain magnifies the last digit
        scale = _whitening(_hessian(potential, mode) if hessian is None else hessian.detach())
        if mode.device.type != "cpu" or multiprocessing.current_process().name != "MainProcess":
            workers = 1
        elif workers is None:
            work = (
                (_seconds(potential, mode) + _LEAPFROG_SECONDS)
                * _USUAL_GRADIENTS
                * chains
                * (warmup + samples)
            )
            workers = joblib.cpu_count() if work > WORTH_WORKERS else 1
    run = _Run(potential, mode, scale, warmup, samples, near_normal)
    seeds = np.random.SeedSequence(seed).generate_state(chains).tolist()
    with _counters(title, chains, warmup + samples, progress) as counters:
        jobs = joblib.Parallel(min(workers, chains), backend="loky", max_nbytes=None)
        results = jobs(joblib.delayed(run.chain)(s, counters, number) for number, s in enumerate(seeds))
    draws, *counts = zip(*results, strict=True)
    return Chains(np.stack(draws), *map(sum, counts))


@dataclass(frozen=True)
class _Run:
    """What the chains share. They move in z, with `x = mode + scale z`, and keep z on the CPU."""

    potential: Potential
    mode: Tensor
    scale: Tensor
    warmup: int
    samples: int
    near_normal: bool

    def chain(self, seed: int, counters: Path | None, number: int) -> tuple[np.ndarray, int, int, int]:
        """The draws of x, and the numbers of divergences, of gradients and of trees at the greatest depth."""
        gradients = deepest = 0

        def energy(point: dict[str, Tensor]) -> Tensor:
            nonlocal gradients
            gradients += 1
            z = point["z"]
            value = _guarded(self.potential, self.mode + self.scale @ z.to(self.mode.device))
            return z.sum() * 0 + math.inf if value is None else value.cpu()

        done = np.zeros(1) if counters is None else np.memmap(counters, np.int64, "r+")[number:]
        kernel = NUTS(
            potential_fn=energy,
            adapt_mass_matrix=not self.near_normal,
            target_accept_prob=NORMAL_ACCEPTANCE if self.near_normal else TARGET_ACCEPTANCE,
            max_tree_depth=NORMAL_WARMUP_DEPTH if self.near_normal else MAX_TREE_DEPTH,
        )
        kept = []
        with torch_threads(1), torch.random.fork_rng([]), torch.enable_grad(), pyro.validation_enabled(False):
            torch.default_generator.manual_seed(seed)
            # Chains start further apart than the posterior is wide, or R-hat could not tell that they met.
            point = {"z": 1.5 * torch.randn(len(self.mode), dtype=torch.float64, device="cpu")}
            while point["z"].any() and not energy(point).isfinite():
                point["z"] /= 2
            kernel.initial_params = point
            kernel.setup(self.warmup)
            for iteration in range(self.warmup + self.samples):
                if self.near_normal and iteration == self.warmup:
                    kernel = _half_period(kernel, point)
                before = gradients
                point = kernel.sample(point)
                done[0] = iteration + 1
                if iteration >= self.warmup:
                    kept.append(point["z"].detach())
                    deepest += gradients - before >= 2**MAX_TREE_DEPTH - 1
        draws = self.mode + torch.stack(kept).to(self.mode.device) @ self.scale.T
        return draws.cpu().numpy(), len(kernel.diagnostics()["divergences"]), gradients, deepest


def _half_period(tuned: NUTS, point: dict[str, Tensor]) -> NUTS:
    """A kernel that goes on from `point`, with steps no longer than `tuned`'s and trees that span half a period.

    A standard normal turns back at pi. Pyro's U-turn test can miss a trajectory that has come full circle, and then
    takes a hundred steps where seven would do. A draw lies on average half a tree from the last, and a quarter period
    is where both a coordinate and its square forget their past.
    """
    depth = min(max(math.ceil(math.log2(math.pi / tuned.step_size)), 2), MAX_TREE_DEPTH)
    kernel = NUTS(
        potential_fn=tuned.potential_fn,
        step_size=min(tuned.step_size, math.pi / 2**depth),
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=depth,
    )
    kernel.initial_params = point
    kernel.setup(0)
    return kernel


def _guarded(potential: Potential, x: Tensor) -> Tensor | None:
    """The potential, or None where it is not finite."""
    try:
        value = potential(x)
    except torch.linalg.LinAlgError:
        return None
    return value if math.isfinite(value.item()) else None


@torch.enable_grad()
def value_and_gradient(potential: Potential, x: Tensor) -> tuple[float, Tensor]:
    """The potential and its gradient; infinity and zeros where the density is zero."""
    x = x.detach().requires_grad_()
    value = _guarded(potential, x)
    if value is None:
        return math.inf, torch.zeros_like(x)
    return value.item(), torch.autograd.grad(value, x)[0]


def _hessian(potential: Potential, mode: Tensor, step: float = 1e-4) -> Tensor:
    steps = step * torch.eye(len(mode), dtype=mode.dtype, device=mode.device)
    ahead, behind = (
        torch.stack([value_and_gradient(potential, x)[1] for x in points])
        for points in (mode + steps, mode - steps)
    )
    return (ahead - behind) / (2 * step)


def _whitening(hessian: Tensor) -> Tensor:
    """The symmetric S with `S H S = I`, which keeps each coordinate as near to its parameter as any can."""
    values, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
    return (vectors * values.abs().clamp_min(MIN_CURVATURE).rsqrt()) @ vectors.T


def _seconds(potential: Potential, x: Tensor, repeats: int = 5) -> float:
    started = time.process_time()
    for _ in range(repeats):
        value_and_gradient(potential, x)
    return (time.process_time() - started) / repeats


@contextmanager
def _counters(title: str, chains: int, iterations: int, shown: bool) -> Iterator[Path | None]:
    """A file in which each chain, in whatever process, counts its iterations; a bar follows their sum."""
    if not shown:
        yield None
        return
    total, finished = chains * iterations, threading.Event()
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        progress_bar(title, total, shown) as update,
    ):
        path = Path(folder) / "iterations"
        counts = np.memmap(path, np.int64, "w+", shape=chains)

        def follow() -> None:
            while not finished.wait(0.2):
                done = int(counts.sum())
                update(done, f"{chains} chains, iteration {done:,} of {total:,}")

        follower = threading.Thread(target=follow)
        follower.start()
        try:
            yield path
        finally:
            finished.set()
            follower.join()
