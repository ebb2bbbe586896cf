from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortgp as mg
from mortgp.cli import main
from mortgp.forecast.estimate import Prediction
from mortgp.report import plots, score_tables
from mortgp.report.findings import Findings, direction
from mortgp.report.page import forecast_page

HAZARD = {"B": 0.02, "A": 0.05}


def known(last_width=5, yearly=1.0):
    """Two countries whose hazards are the same at every age, and a forecast that is sure of them."""
    rows = [
        (country, age, last_width if age == 62 else 1, year, rate * yearly ** (year - 2000))
        for country, rate in HAZARD.items()
        for age in (60, 61, 62)
        for year in range(2000, 2005)
    ]
    full = mg.MortalityData.from_frame(
        pd.DataFrame(rows, columns=["country", "age", "age_width", "year", "rate"])
    )
    mean = full.log_rate.to_numpy()
    prediction = Prediction(lambda n, rng: np.stack([mean] * n), np.array(0.1), mean, 0 * mean)
    seen = full.rate.to_numpy()[..., :3].copy()
    seen[1, 0, 1] *= np.exp(0.2)
    seen[1, 2, 0] = np.nan
    data = mg.MortalityData(full.take(years=slice(3)).grid, rate=seen)
    return mg.Forecast(data, prediction, horizon=2, draws=4, seed=0, model="known")


@pytest.mark.parametrize("width", [1, None])
def test_life_expectancy_has_its_closed_form_and_is_called_truncated_if_it_is(width):
    forecast, rates = known(width), np.array([HAZARD["A"], HAZARD["B"]])
    hazard = rates + 0.008 * rates**2  # Reed and Merrell's, the default rule
    expected = -np.expm1(-3 * hazard) / rates if width else 1 / rates
    caption, table = Findings.of(forecast).expectancy.headline()
    assert caption.startswith(
        "Truncated life expectancy between ages 60 and 63" if width else "Life expectancy at age 60"
    )
    assert list(table["population"]) == ["A", "B"]
    np.testing.assert_allclose(table["forecast 2004"].astype(float), expected, atol=0.006)
    (axes,) = plots.life_expectancy_chart(forecast, series="B").axes
    np.testing.assert_allclose(axes.lines[0].get_ydata(), expected[1], rtol=1e-10)


def test_the_heat_maps_and_the_opening_sentence_show_what_was_put_in():
    forecast = known(yearly=0.9)
    improvement, residuals = (
        plot(forecast, series="B").axes[0].collections[0]
        for plot in (plots.improvement_map, plots.residual_map)
    )
    np.testing.assert_allclose(improvement.get_array(), np.full((3, 4), 10))
    np.testing.assert_array_equal(improvement.get_coordinates()[:, 0, 1], [60, 61, 62, 67])
    np.testing.assert_allclose(residuals.get_array().filled(9), [[0, 2, 0], [0, 0, 0], [9, 0, 0]], atol=1e-9)
    assert "fall in 2 of 2 series; the median change is -19%" in direction(forecast)


def test_what_cannot_be_derived_is_left_out_with_the_reason(whole):
    def findings(data):
        return Findings.of(mg.models.create("lee_carter").fit(data).forecast(1, draws=5))

    some = findings(whole.with_provenance(all_causes=False))
    assert list(some.sums) == ["cause"] and some.expectancy is None and "every death" in some.omissions[0]
    nested = findings(mg.MortalityData.combine([whole, whole.sum("cause").with_factor("cause", "total")]))
    assert not nested.sums and "beside its parts" in nested.omissions[0]


def test_calibration_and_the_verdict_agree_with_the_scores(compared):
    scores = compared.scores().set_index("model")
    curve, tails = plots.calibration_chart(compared).axes
    for i, label in enumerate(compared.models):
        held = scores.loc[label, ["coverage_95", "coverage_80"]].to_numpy(float)
        np.testing.assert_allclose(curve.lines[2 * i + 1].get_ydata(), held)
        assert sum(bar.get_height() for bar in tails.containers[i]) == pytest.approx(1 - held[0])
    verdict = score_tables.verdict(compared, "crps", scores["crps"].idxmax())
    assert verdict.startswith(scores["crps"].idxmin()) and "Its lead over" in verdict


def test_a_run_of_one_series_gives_life_expectancy_in_the_terminal_the_page_and_a_file(
    whole, tmp_path, capsys
):
    whole.sum("cause").to_frame().to_csv(tmp_path / "deaths.csv", index=False)
    arguments = ["model=lee_carter", "data=table", f"data.path={tmp_path / 'deaths.csv'}", "draws=50"]
    assert main([*arguments, f"out={tmp_path / 'run'}"]) == 0
    last = pd.read_csv(tmp_path / "run/life_expectancy.csv").iloc[-1]
    page = Path(tmp_path, "run/report.html").read_text(encoding="utf-8")
    assert (last["age"], last["to_age"], last["year"]) == (60, 80, 2026)
    for text in (capsys.readouterr().out, page[: page.index("<img")]):
        assert f"{last['life_expectancy_lower']:.2f} to {last['life_expectancy_upper']:.2f}" in text
    assert str(tmp_path) not in page


def test_no_folder_of_the_users_reaches_the_page(whole, monkeypatch):
    for module in ("page", "pictures"):
        monkeypatch.setattr(
            f"mortgp.report.{module}.embedded", lambda figure: {"source": "", "width": 0, "key": ""}
        )
    notices = {
        "No data in /home/A B/data/hcd. It uses CZE/male/lung.": "No data in …/hcd. It uses CZE/male/lung.",
        r"Read C:\Users\me\deaths.csv, and ~/x/y.csv": "Read …/deaths.csv, and …/y.csv",
        "log((deaths + 1) / exposure) of A/b": "log((deaths + 1) / exposure) of A/b",
    }
    fitted = mg.models.create("lee_carter").fit(whole.take(np.arange(1)))
    page = forecast_page(fitted, fitted.forecast(0, draws=5), list(notices))
    assert all(f"<li>{shown}</li>" in page for shown in notices.values())
