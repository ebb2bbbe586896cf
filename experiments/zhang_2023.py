"""The tables and figures of Zhang et al. (2023) on US and Polish males, with a reduced search. Needs MORTGP_DATA.

Each model is tuned on the five latest origins whose forecasts end before the test years (fewer, where they
would leave under ten years to train on), refitted up to the test years, and scored once on them. Parts that
are run together share that search. `mortgp experiment=adapt_search` is the paper's whole search.
"""

from functools import cache

import pandas as pd
from matplotlib.figure import Figure
from reproduction import ROOT, run, save, show

import mortgp as mg
from mortgp.demography import life_expectancy
from mortgp.evaluation import Backtest, Selection, backtest, select
from mortgp.report.plots import factor_chart

PERIODS = {"USA": (1979, 2018), "POL": (1959, 2014)}
HORIZONS = (5, 10, 15)
AGES = [0, 1, *range(5, 90, 5)]
FOLDS, MIN_TRAINING = 5, 10
LAMBDAS = [0, 1e-6, 1e-4, 1e-2]
GRID = {
    "rank": [6, 11],
    "extrapolation": ["random_walk", "last_slope", "spline"],
    "age_lambda": LAMBDAS,
    "year_lambda": LAMBDAS,
}
PUBLISHED = {"smooth": True, "extrapolation": "auto_arima", "ratio_extrapolation": "arfima"}


@cache
def males(country: str) -> mg.MortalityData:
    data = mg.read_hcd(ROOT / "hcd", countries=[country], causes="major6")
    return data.select(sex="male", years=PERIODS[country]).regroup_ages(AGES)


def training(country: str, horizon: int) -> mg.MortalityData:
    first, last = PERIODS[country]
    return males(country).select(years=(first, last - horizon))


@cache
def tuned(country: str, horizon: int) -> dict[str, mg.Model]:
    """Each model, with the options that won its search."""
    past = training(country, horizon)
    origins = past.grid.years[MIN_TRAINING - 1 : -horizon][-FOLDS:]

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
    chosen = {
        "ADAPT": (adapt, penalised.to_dict("records")[0]),
        "CPD": (mg.models.CPD(restarts=0), plain.to_dict("records")[0]),
        "Lee-Carter": (lee_carter, {}),
        "general Lee-Carter": (lee_carter, search(lee_carter, {"rank": [1, 2, 4, 8]}).options),
        "multinomial logit": (mlr, search(mlr, {"degree": [1, 2, 3], "interaction": [True, False]}).options),
        "product-ratio": (mg.models.ProductRatio(age_weights="equal", **PUBLISHED), {}),
    }
    print(f"\n{country} males, {horizon} years ahead, tuned at origins {origins[0]}-{origins[-1]}")
    print(*(f"  {label}: {options}" for label, (_, options) in chosen.items() if options), sep="\n")
    return {label: model.with_options(**options) for label, (model, options) in chosen.items()}


@cache
def tested(country: str, horizon: int) -> Backtest:
    models = tuned(country, horizon) | {
        "product-ratio, defaults": mg.models.ProductRatio(age_weights="equal")
    }
    return backtest(models, males(country), origins=[PERIODS[country][1] - horizon], horizon=horizon)


def table_3() -> None:
    """The models at three horizons, and the tests of their absolute errors against ADAPT's."""
    for country in PERIODS:
        for horizon in HORIZONS:
            result = tested(country, horizon)
            table = result.scores().set_index("model")[["tensor_norm", "mae", "crps", "coverage_95"]]
            table = table.join(result.against("ADAPT").set_index("model")[["t_test_p", "wilcoxon_p"]])
            clear = (table[["t_test_p", "wilcoxon_p"]] < 0.05).all(axis=1)
            behind = table["mae"] > table.loc["ADAPT", "mae"]
            table["ADAPT_is"] = behind.map({True: "better", False: "worse"}).where(clear, "")
            table["converged"] = result.fits.set_index("model")["converged"]
            show(f"Table 3: {country} males, {horizon} years ahead", table)


def table_d4() -> None:
    """The norm of each cause's errors, for US males."""
    for horizon in HORIZONS:
        table = (
            tested("USA", horizon).scores("cause").pivot(index="cause", columns="model", values="tensor_norm")
        )
        table = table[list(tuned("USA", horizon))]
        show(f"Table D4: {horizon} years ahead", table.assign(best=table.idxmin(axis=1)))


def factors() -> None:
    """Figures 4 and D2: the tuned ADAPT's first component, and the least rank that explains 95%."""
    rows = {}
    for horizon in HORIZONS:
        model = tuned("USA", horizon)["ADAPT"]
        for figure, rank, count in (("4", model.rank, 1), ("d2", "explained", 3)):
            fitted = model.with_options(rank=rank).fit(training("USA", horizon))
            share = fitted.parameters["share"].to_numpy()
            rows[figure, horizon] = {name: fitted.diagnostics[name] for name in ("rank", "explained")} | {
                "first share": share[0],
                "sum of shares": share.sum(),
                "first over sum": share[0] / share.sum(),
            }
            save(factor_chart(fitted, count), f"zhang_2023/figure_{figure}_{horizon}_years")
    show("Variation explained", pd.DataFrame(rows).T.sort_index().rename_axis(["figure", "horizon"]))


def lines(title: str, panels: dict[str, pd.DataFrame], origin: int) -> Figure:
    """Each panel's table has the years as its rows, and a column for `observed` and for each model."""
    rows = len(panels) // 3
    figure = Figure(figsize=(12, 1 + 3.2 * rows), layout="constrained")
    for axes, (name, table) in zip(figure.subplots(rows, 3).flat, panels.items(), strict=True):
        axes.plot(table["observed"], "k.", markersize=4, label="observed", zorder=3)
        for label, values in table.drop(columns="observed").items():
            axes.plot(values, linewidth=1.2, label=label)
        axes.axvline(origin + 0.5, color="0.5", linestyle=":")
        axes.set_title(name, loc="left", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
    figure.suptitle(f"US males: {title}, fitted up to {origin}")
    return figure


def figures() -> None:
    """Figures 5 and 6: every model's log rates for US males, beside the held-out years."""
    data = males("USA")
    for number, age, horizon in ((5, 0, 15), (6, 60, 5)):
        past, group = training("USA", horizon), AGES.index(age)
        rates = {label: x.fit(past).forecast(horizon).log_rate for label, x in tuned("USA", horizon).items()}
        rates["observed"] = data.log_rate
        panels = {
            cause: pd.DataFrame({label: x[row, group].to_series() for label, x in rates.items()})
            for row, cause in enumerate(data.grid.column("cause"))
        }
        title = f"log rates at age {data.grid.ages.labels[group]}"
        save(lines(title, panels, past.grid.years[-1]), f"zhang_2023/figure_{number}")


def figure_d3() -> None:
    """The years that US males live before 85, 25 years on, by the models tuned for 15 years and fitted to all years."""
    data, ages, last = males("USA"), [0, 25, 65], PERIODS["USA"][1]
    sources = {label: x.fit(data).forecast(25) for label, x in tuned("USA", 15).items()} | {"observed": data}
    table = pd.DataFrame(
        {
            label: life_expectancy(x, ages, to_age=85).set_index(["age", "year"])["life_expectancy"]
            for label, x in sources.items()
        }
    )
    ends = table.query("year in [@last, @last + 25]").sort_index()
    show("Figure D3: the years lived before 85", ends.T, 2)
    panels = {f"from age {age}": table.loc[age].sort_index() for age in ages}
    save(lines("years lived before 85", panels, last), "zhang_2023/figure_d3")


if __name__ == "__main__":
    run(__doc__, {part.__name__: part for part in (table_3, table_d4, factors, figures, figure_d3)})
