"""The Bayesian fit of Huynh and Ludkovski (2021, Table 6), beside the published one.

MORTGP_DATA=data python experiments/bayesian_gp.py [--model icm] [--seed 0]
"""

import argparse
import os
from pathlib import Path

import xarray as xr

import mortgp as mg

ROOT = Path(os.environ.get("MORTGP_DATA", "data"))
COUNTRIES = ["DNK", "FRATNP", "SWE", "GBR_NP"]

# A parameter, its countries, and the paper's posterior mean and 95% interval.
TABLE_6 = [
    ("noise_variance", ["DNK"], 1.528e-3, 1.315e-3, 1.772e-3),
    ("noise_variance", ["FRATNP"], 3.459e-4, 2.956e-4, 4.045e-4),
    ("noise_variance", ["SWE"], 8.226e-4, 7.033e-4, 9.640e-4),
    ("noise_variance", ["GBR_NP"], 7.001e-4, 5.985e-4, 8.165e-4),
    ("age_lengthscale", [], 17.4166, 12.0294, 24.0641),
    ("year_lengthscale", [], 11.3858, 8.2536, 13.3009),
    ("process_variance", ["DNK"], 0.0684, 0.0289, 0.1520),
    ("theta", ["DNK", "FRATNP"], 0.8269, 0.1544, 2.9089),
    ("theta", ["DNK", "SWE"], 0.5094, 0.0889, 1.8891),
    ("theta", ["DNK", "GBR_NP"], 0.1579, 0.0286, 0.5473),
    ("theta", ["FRATNP", "SWE"], 0.3658, 0.0797, 1.0949),
    ("theta", ["FRATNP", "GBR_NP"], 0.1439, 0.0383, 0.3917),
    ("theta", ["SWE", "GBR_NP"], 0.6132, 0.0530, 2.6660),
    ("intercept", ["DNK"], -10.5337, -12.0847, -9.1274),
    ("age_slope", [], 0.0967, 0.0847, 0.1085),
]
OFFSETS = {"FRATNP": 0.1239, "SWE": -0.0060, "GBR_NP": 0.1122}  # from Denmark's intercept


def value(parameter: xr.DataArray, countries: list[str]) -> float:
    return parameter.sel(dict(zip(parameter.dims, (f"{c}/male" for c in countries), strict=True))).item()


def interval(mean: float, lower: float, upper: float) -> str:
    return f"{mean:#.3g} ({lower:#.3g}, {upper:#.3g})"


def compare(parameters: xr.Dataset) -> None:
    print("| Parameter | mortgp | Paper | Our mean in its interval |\n|---|---|---|---|")
    for name, countries, mean, lower, upper in TABLE_6:
        if name in parameters:
            ours = [value(parameters[name + end], countries) for end in ("", "_lower", "_upper")]
            inside = "yes" if lower < ours[0] < upper else "no"
            label = " ".join([f"`{name}`", *countries])
            print(f"| {label} | {interval(*ours)} | {interval(mean, lower, upper)} | {inside} |")
    for country, mean in OFFSETS.items():
        ours = value(parameters["intercept"], [country]) - value(parameters["intercept"], ["DNK"])
        print(f"| `intercept` {country} less DNK | {ours:.3f} | {mean:.3f} | |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=["full_rank", "icm"], default="full_rank")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    data = mg.read_hmd(ROOT / "hmd", countries=COUNTRIES, sexes="male", ages=(70, 84), years=(1990, 2012))
    model = mg.models.create(arguments.model, kernel="rbf", mean="offsets", inference="nuts")
    fitted = model.fit(data, seed=arguments.seed)
    compare(fitted.parameters)
    print(
        "\nR-hat {r_hat:.4f}, bulk ESS {ess_bulk:.0f}, tail ESS {ess_tail:.0f}, {divergences} divergences, "
        "{gradients:,} gradients".format(**fitted.diagnostics)
    )
    print(f"{fitted.fit_seconds:.0f} s on {os.cpu_count()} cores")


if __name__ == "__main__":
    main()
