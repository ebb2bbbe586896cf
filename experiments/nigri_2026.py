"""The US results of Nigri, Shang and Ungolo (2026). Needs MORTGP_DATA."""

import itertools

import numpy as np
import pandas as pd
from reproduction import ROOT, run, save

import mortgp as mg
from mortgp.report.plots import fan_chart

ORIGIN, HORIZON = 2008, 10
SCALARS = {
    "dmp_ap": ("nu0", "sigma_delta", "sigma_pi", "sigma_zeta", "sigma_lambda", "phi"),
    "dmp_lc": ("nu0", "sigma_kappa", "sigma_zeta", "phi"),
}
TABLE_16 = {  # posterior means and standard deviations
    ("dmp_ap", 1979, "male"): ((-4.65, 0.70, 0.02, 0.34, 0.03, 483.17), (0, 0.12, 0, 0.03, 0, 12.47)),
    ("dmp_ap", 1979, "female"): ((-5.18, 0.63, 0.02, 0.32, 0.01, 591.35), (0, 0.11, 0, 0.03, 0, 16.80)),
    ("dmp_ap", 1989, "male"): ((-4.72, 0.71, 0.02, 0.35, 0.03, 615.65), (0, 0.12, 0, 0.03, 0, 21.02)),
    ("dmp_ap", 1989, "female"): ((-5.22, 0.64, 0.02, 0.32, 0.02, 928.29), (0, 0.11, 0, 0.02, 0, 31.49)),
    ("dmp_lc", 1979, "male"): ((-4.66, 0.37, 0.33, 229.22), (0, 0.05, 0.02, 5.85)),
    ("dmp_lc", 1979, "female"): ((-5.18, 0.31, 0.32, 416.47), (0, 0.04, 0.02, 10.76)),
    ("dmp_lc", 1989, "male"): ((-4.72, 0.44, 0.35, 545.39), (0, 0.08, 0.03, 18.20)),
    ("dmp_lc", 1989, "female"): ((-5.23, 0.31, 0.32, 805.97), (0, 0.05, 0.02, 28.19)),
}
ROUNDING = 0.005


def read() -> mg.MortalityData:
    return mg.read_hcd(ROOT / "hcd", countries=["USA"], sexes=["female", "male"], causes="major6")


def table_16(usa: mg.MortalityData) -> dict[tuple[str, int, str], mg.FittedModel]:
    fits = {}
    for (name, first, sex), (means, sds) in TABLE_16.items():
        data = usa.select(sex=sex, years=(first, ORIGIN))
        fitted = fits[name, first, sex] = mg.models.create(name).fit(data, progress=True)
        quick = mg.models.create(name, inference="laplace").fit(data)
        found = fitted.diagnostics
        print(
            f"\n{name}, {sex}, from {first}: {fitted.fit_seconds:.0f} s, R-hat {found['r_hat']:.4f}, "
            f"bulk ESS {found['ess_bulk']:.0f}, {found['divergences']} divergences, "
            f"{found['gradients']:,} gradients, converged {fitted.converged}; Laplace {quick.fit_seconds:.1f} s"
        )
        for scalar, mean, sd in zip(SCALARS[name], means, sds, strict=True):
            own, spread = fitted.parameters[scalar].item(), fitted.posterior[scalar].std().item()
            verdict = "agrees" if abs(own - mean) <= max(sd, ROUNDING) else "DIFFERS"
            gap = (quick.parameters[scalar].item() - own) / spread
            print(
                f"  {scalar:13}{own:9.4f} ({spread:.4f})  paper {mean:7.2f} ({sd:.2f}) {verdict};",
                f"Laplace {gap:+.2f} sd",
                flush=True,
            )
    return fits


def scores(forecast: mg.Forecast, truth: mg.MortalityData) -> dict[str, float]:
    """On log rates and on rates; as in the paper's Table 5, each cause is scored and the scores are averaged."""
    observed = truth.log_rate.sel(year=slice(ORIGIN + 1, ORIGIN + HORIZON))
    found = {}
    for scale, error in (
        ("log", forecast.log_rate - observed),
        ("rate", np.exp(forecast.log_rate) - np.exp(observed)),
    ):
        found[f"{scale}_rmse"] = np.sqrt((error**2).mean(["age", "year"])).mean().item()
        found[f"{scale}_mae"] = abs(error).mean().item()
    for level in (95, 80):
        band = forecast.quantile([0.5 - level / 200, 0.5 + level / 200], predictive=True)
        found[f"cover_{level}"] = ((band[0] <= observed) & (observed <= band[1])).mean().item()
    return found


def published() -> None:
    """The eight NUTS fits of Table 16, and the scores of those from 1989 beside Lee-Carter and CoDa."""
    usa = read()
    fits, rows = table_16(usa), []
    for sex in ("female", "male"):
        truth = usa.select(sex=sex)
        past = truth.select(years=(1989, ORIGIN))
        compared = {
            "dmp_ap": fits["dmp_ap", 1989, sex],
            "dmp_lc": fits["dmp_lc", 1989, sex],
            "lee_carter": mg.models.LeeCarter(age_weights="equal").fit(past),
            "coda": mg.models.CoDa(weights="equal", rank=1).fit(past),
            "dmp_lc, all options (Laplace)": mg.models.DmpLC(
                drift=True, overdispersed=True, phi_by_age=True, inference="laplace"
            ).fit(past),
        }
        for label, fitted in compared.items():
            forecast = fitted.forecast(HORIZON, draws=2000)
            parts = {"causes": (forecast, truth), "total": (forecast.sum("cause"), truth.sum("cause"))}
            rows += [{"of": of, "sex": sex, "model": label, **scores(*pair)} for of, pair in parts.items()]
    print(f"\nTrained on 1989-{ORIGIN}, tested on the next {HORIZON} years")
    print(pd.DataFrame(rows).sort_values(["of", "sex"], kind="stable").round(4).to_string(index=False))


def options() -> None:
    """A backtest of the options beyond the paper, on years up to 2008 alone."""
    models: dict[str, mg.Model] = {"lee_carter": mg.models.LeeCarter(age_weights="equal")}
    for name, offered in (("dmp_ap", ()), ("dmp_lc", ("drift",))):
        names = (*offered, "overdispersed", "phi_by_age")
        for count in range(len(names) + 1):
            for chosen in itertools.combinations(names, count):
                settings = dict.fromkeys(chosen, True)
                models[" ".join([name, *chosen])] = mg.models.create(name, inference="laplace", **settings)
    result = mg.backtest(
        models,
        read().select(years=(1979, ORIGIN)),
        origins=[1993, 1998],
        window=15,
        horizon=HORIZON,
        sums=["cause"],
        draws=500,
        progress=True,
    )
    columns = ["crps", "rmse", "coverage_95"]
    parts = {"causes": result, "total": result.sum("cause")}
    print("\nOrigins 1993 and 1998, 15-year windows, both sexes, log rates")
    table = pd.concat({of: part.scores().set_index("model")[columns] for of, part in parts.items()}, axis=1)
    print(table.round(4).to_string())
    print(f"{result.fits['converged'].sum()} of {len(result.fits)} folds converged")


def figures() -> None:
    """Forecasts by cause and in total at ages 20, 40, 60 and 80, by Laplace's approximation."""
    past, ages = read().select(years=(1989, ORIGIN)), [20, 40, 60, 80]
    for name in SCALARS:
        forecast = mg.models.create(name, inference="laplace").fit(past).forecast(15)
        save(fan_chart(forecast, ages=ages), f"nigri_2026/{name}_causes")
        save(fan_chart(forecast.sum("cause"), ages=ages), f"nigri_2026/{name}_total")


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (published, options, figures)})
