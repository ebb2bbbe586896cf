"""Table 3 of Zhang et al. (2023) on US and Polish males, with a reduced search. Needs MORTGP_DATA.

Each model is tuned on the five latest origins whose forecasts end before the test years (fewer, where they
would leave under ten years to train on), refitted up to the test years, and scored once on them.
`mortgp experiment=adapt_search` is the paper's whole search.
"""

from reproduction import ROOT, run, save

import mortgp as mg
from mortgp.evaluation import Selection, backtest, select
from mortgp.report.plots import factor_chart, fan_chart

PERIODS = {"USA": (1979, 2018), "POL": (1959, 2014)}
AGES = [0, 1, *range(5, 90, 5)]
FOLDS, MIN_TRAINING = 5, 10
LAMBDAS = [0, 1e-6, 1e-4, 1e-2]
GRID = {
    "rank": [6, 11],
    "extrapolation": ["random_walk", "last_slope", "spline"],
    "age_lambda": LAMBDAS,
    "year_lambda": LAMBDAS,
}


def tuned(past: mg.MortalityData, origins: range, horizon: int) -> dict[str, tuple[mg.Model, dict]]:
    """Each model, and the options that won its search."""

    def search(model: mg.Model, grid: dict) -> Selection:
        return select(model, grid, past, score="tensor_norm", origins=origins, horizon=horizon, draws=100)

    adapt, lee_carter, mlr = (
        mg.models.ADAPT(restarts=0),
        mg.models.LeeCarter(age_weights="equal"),
        mg.models.MLR(),
    )
    table = search(adapt, GRID).candidates  # with both lambdas zero a candidate is CPD
    penalised = table.query("age_lambda > 0 and year_lambda > 0")[list(GRID)]
    plain = table.query("age_lambda == 0 and year_lambda == 0")[["rank", "extrapolation"]]
    return {
        "ADAPT": (adapt, penalised.to_dict("records")[0]),
        "CPD": (mg.models.CPD(restarts=0), plain.to_dict("records")[0]),
        "Lee-Carter": (lee_carter, {}),
        "general Lee-Carter": (lee_carter, search(lee_carter, {"rank": [1, 2, 4, 8]}).options),
        "multinomial logit": (mlr, search(mlr, {"degree": [1, 2, 3]}).options),
        "product-ratio": (mg.models.ProductRatio(age_weights="equal"), {}),
    }


def compare(data: mg.MortalityData, horizon: int) -> None:
    origin = data.grid.years[-1] - horizon
    origins = range(data.grid.years[MIN_TRAINING - 1], origin - horizon + 1)[-FOLDS:]
    print(f"  tuned at origins {origins[0]}-{origins[-1]}, tested on {origin + 1}-{origin + horizon}")
    past = data.select(years=(data.grid.years[0], origin))
    for label, (model, chosen) in tuned(past, origins, horizon).items():
        result = backtest(model.with_options(**chosen), data, origins=[origin], horizon=horizon)
        scores = result.scores().iloc[0]
        print(
            f"  {label:<20}norm {scores['tensor_norm']:7.3f}  CRPS {scores['crps']:.4f}  "
            f"95% cover {scores['coverage_95']:4.0%}  {chosen or ''}"
            f"{'' if result.fits['converged'].all() else ' NOT converged'}",
            flush=True,
        )


def males(country: str) -> mg.MortalityData:
    data = mg.read_hcd(ROOT / "hcd", countries=[country], causes="major6")
    return data.select(sex="male", years=PERIODS[country]).regroup_ages(AGES)


def table_3() -> None:
    """Six models at three horizons."""
    for country in PERIODS:
        data = males(country)
        for horizon in (5, 10, 15):
            print(f"{country} males, {horizon} years ahead")
            compare(data, horizon)


def figures() -> None:
    """Figures 4 to 6: ADAPT's factors and forecasts for US males, at rank 11 with untuned lambdas."""
    data, model = males("USA"), mg.models.ADAPT(rank=11, restarts=0, age_lambda=1e-4, year_lambda=1e-4)
    for number, age, horizon in ((5, 0, 15), (6, 60, 5)):
        fitted = model.fit(data.select(years=(data.grid.years[0], data.grid.years[-1] - horizon)))
        save(fan_chart(fitted.forecast(horizon), ages=[age]), f"zhang_2023/figure_{number}")
    save(factor_chart(fitted), "zhang_2023/figure_4")


if __name__ == "__main__":
    run(__doc__, {"table_3": table_3, "figures": figures})
