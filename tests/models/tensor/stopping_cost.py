"""What ADAPT's stopping rule saves and costs, on 400 lambda pairs at rank 11. A script, since it takes a minute.

OMP_NUM_THREADS=1 MORTGP_DATA=data python tests/models/tensor/stopping_cost.py [AGE_ORDER YEAR_ORDER]

The winner is the pair with the least tensor norm of errors in the held-out log rates, for each extrapolation. It is
then fitted again with no stopping rule.
"""

import os
import sys
import time
from functools import partial
from pathlib import Path
from typing import get_args

import numpy as np
import torch
from mortgp.models.tensor.penalised import Decomposition, decompose
from mortgp.models.tensor.pilot import fit_pilot

import mortgp as mg
from mortgp.models.tensor.layout import Layout
from mortgp.models.tensor.projection import Extrapolation, continued

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
AGES = [0, 1, *range(5, 90, 5)]
RANK, HORIZON, RUN_ON = 11, 5, 1000
LAMBDAS = np.geomspace(1e-6, 2e-2, 20)
RULES = {"default": {}, "tight": {"tolerance": 1e-5, "max_sweeps": 400}}


def held_out(layout: Layout, found: Decomposition, method: Extrapolation, observed: np.ndarray) -> np.ndarray:
    factors = [factor.numpy() for factor in found.factors]
    paths = continued(method, factors[-1], HORIZON)[..., -HORIZON:]
    forecast = layout.mean + layout.loadings(found.scales.numpy(), factors) @ paths[:, None]
    return np.sqrt(np.nansum((forecast - observed) ** 2, axis=(1, 2, 3)))


def measure(label: str, data: mg.MortalityData, orders: list[int]) -> None:
    years = data.grid.years
    layout = Layout(data.select(years=(years[0], years[-1] - HORIZON)))
    observed = data.log_rate.to_numpy()[..., -HORIZON:]
    pilot = fit_pilot(layout.tensor, RANK, 0, 0, torch.device("cpu"))
    others = layout.tensor.ndim - 2
    grid = torch.tensor([[0] * others + [age, year] for age in LAMBDAS for year in LAMBDAS])
    fit = partial(
        decompose,
        torch.tensor(layout.tensor),
        torch.tensor(pilot.scales),
        [torch.tensor(factor) for factor in pilot.factors],
        orders=[None] * others + orders,
    )
    print(f"{label}, {' x '.join(map(str, layout.tensor.shape))}")
    for rule, options in RULES.items():
        started = time.process_time()
        found = fit(lambdas=grid, **options)
        print(
            f"  {rule} rule: {len(grid)} pairs in {time.process_time() - started:.1f} s, "
            f"{found.converged.double().mean():.0%} converged, median {found.sweeps.median()} sweeps"
        )
        scores = {method: held_out(layout, found, method, observed) for method in get_args(Extrapolation)}
        winners = [int(score.argmin()) for score in scores.values()]
        longer = fit(lambdas=grid[winners], tolerance=0, max_sweeps=RUN_ON)
        for place, (method, winner) in enumerate(zip(scores, winners, strict=True)):
            before, after = scores[method][winner], held_out(layout, longer, method, observed)[place]
            print(
                f"    {method:<12} lambdas {grid[winner, -2]:.1e}, {grid[winner, -1]:.1e}: {before:.4f} after "
                f"{found.sweeps[winner]} sweeps, {after:.4f} after {RUN_ON} ({after / before - 1:+.2%})"
            )


def main() -> None:
    orders = [int(order) for order in sys.argv[1:]] or [1, 1]
    europe = mg.read_hmd(ROOT / "hmd", countries=["ESP", "FRATNP", "GBR_NP"])
    europe = europe.select(sex=["female", "male"], years=(1960, 2012))
    measure("Spain, France and the UK by sex", europe.regroup_ages(AGES), orders)
    usa = mg.read_hcd(ROOT / "hcd", countries=["USA"], causes="major6").select(sex="male", years=(1979, 2018))
    measure("US males by cause", usa.regroup_ages(AGES), orders)


if __name__ == "__main__":
    main()
