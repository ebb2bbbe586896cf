"""dmp_ap's sampler beside plain Pyro NUTS on the same Pyro model, and Laplace beside both. Needs MORTGP_DATA.

Plain NUTS has Pyro's defaults, and starts from a posterior draw, which is a favour. It runs one chain for a
capped time, all within its warm-up. So short a chain cannot measure its effective size, and every draw is credited as
independent. Usage: benchmark_dmp.py [seconds for plain NUTS]
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pyro
import torch
from pyro.infer import NUTS
from pyro.infer.autoguide import init_to_value
from scipy.linalg import helmert

import mortgp as mg

SCALARS = ("nu0", "sigma_delta", "sigma_pi", "sigma_zeta", "sigma_lambda", "phi")


def sites_of(fitted: mg.FittedModel) -> dict[str, torch.Tensor]:
    """One posterior draw, as the Pyro model's sites."""
    draw = {name: x.to_numpy() for name, x in fitted.posterior.isel(chain=0, draw=-1).items()}
    contrasts = helmert(len(draw["varphi"]))
    sites = {name: draw[name] for name in SCALARS} | {"varphi": contrasts @ draw["varphi"]}
    for name in ("delta", "pi", "zeta", "lambda"):
        walk = contrasts @ draw[name] if draw[name].ndim == 2 else draw[name]
        sites |= {f"{name}_slope": np.diff(walk[..., :2]), f"{name}_noise": np.diff(walk, 2)}
    return {name: torch.tensor(x) for name, x in sites.items()}


def plain_nuts(fitted: mg.FittedModel, budget: float) -> tuple[float, float]:
    """CPU seconds and gradients an iteration, over the second half of the budget."""
    program, gradients = fitted.model.pyro_model(fitted.data), 0

    def model() -> None:
        nonlocal gradients
        gradients += 1
        program()

    pyro.set_rng_seed(0)
    kernel = NUTS(model, init_strategy=init_to_value(values=sites_of(fitted)))
    with pyro.validation_enabled(False):
        kernel.setup(1000)
        point = kernel.initial_params
        for _ in range(2):
            started, gradients, iterations = time.process_time(), 0, 0
            while time.process_time() - started < budget / 2:
                point, iterations = kernel.sample(point), iterations + 1
    return (time.process_time() - started) / iterations, gradients / iterations


def main() -> None:
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # one core each, so that CPU seconds compare
    usa = mg.read_hcd(Path(os.environ.get("MORTGP_DATA", "data")) / "hcd", countries=["USA"], causes="major6")
    data = usa.select(sex="male", years=(1989, 2008))
    quick = mg.models.DmpAP(inference="laplace").fit(data)
    started = time.process_time()
    fitted = mg.models.DmpAP().fit(data)
    seconds, found, model = time.process_time() - started, fitted.diagnostics, fitted.model
    speed = found["ess_bulk"] / seconds
    print(
        f"mortgp: {seconds:.0f} s of CPU, warm-up included; least bulk ESS {found['ess_bulk']:.0f}, {speed:.1f} a "
        f"second; {found['gradients'] / model.chains / (model.warmup + model.samples):.0f} gradients an iteration"
    )
    gaps = [abs(quick.parameters[x] - fitted.parameters[x]) / fitted.posterior[x].std() for x in SCALARS]
    print(f"Laplace: {quick.fit_seconds:.1f} s; scalars' means within {max(gaps):.2f} posterior sd of NUTS's")
    exact, rough = (fit.forecast(10, draws=4000) for fit in (fitted, quick))
    ratio = rough.log_rate_sd / exact.log_rate_sd
    print(
        f"  log rates' means within {(abs(rough.log_rate - exact.log_rate) / exact.log_rate_sd).max():.2f} sd; "
        f"their sds {ratio.min():.2f} to {ratio.max():.2f} times NUTS's",
        flush=True,
    )
    each, gradients = plain_nuts(fitted, float(sys.argv[1]) if len(sys.argv) > 1 else 40)
    print(
        f"Plain NUTS: {each:.2f} s and {gradients:.0f} gradients an iteration; at most {1 / each:.2f} a second"
    )
    print(f"Effective draws a second: {speed * each:.0f} times plain NUTS's")


if __name__ == "__main__":
    main()
