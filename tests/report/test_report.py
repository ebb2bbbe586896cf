import re
from dataclasses import replace

import numpy as np
import pytest

import mortgp as mg
from mortgp.report import plots, summary
from mortgp.report.page import forecast_page

AWKWARD = r"<script>$\nonsense$"


@pytest.fixture(scope="module")
def fitted():
    frame = mg.simulate(sexes=["male"], ages=(60, 74), years=(2008, 2016)).take(np.arange(2)).to_frame()
    frame["country"] = AWKWARD
    frame.loc[0, "deaths"] = 0
    return mg.models.create("icm", rank=1, restarts=1).fit(mg.MortalityData.from_frame(frame))


def test_the_page_is_self_contained_keeps_labels_as_text_and_admits_a_failed_fit(fitted):
    failed = replace(fitted, estimates=(replace(fitted.estimates[0], converged=False),))
    page = forecast_page(failed, failed.forecast(2))
    assert "<script" not in page and "&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * (1 + page.count("<img"))
    assert "The fit did not converge" in page and "Zero rule: 1 of 54" in page


def test_the_fan_chart_draws_the_forecast_and_the_observations(fitted):
    forecast, label = fitted.forecast(2), fitted.data.grid.labels[1]
    (axes,) = plots.fan_chart(forecast, series=[label], ages=[65]).axes
    rows = forecast.to_frame().query("age == 65").tail(11)
    np.testing.assert_allclose(axes.lines[0].get_ydata(), 1e5 * rows["rate"])
    np.testing.assert_allclose(axes.lines[1].get_ydata(), 1e5 * rows["observed_rate"].dropna())
    band = axes.collections[1].get_paths()[0].vertices[:, 1]
    expected = 1e5 * np.array([rows["rate_lower"].min(), rows["rate_upper"].max()])
    np.testing.assert_allclose([band.min(), band.max()], expected)


def test_the_fan_chart_is_bounded_and_says_so(fitted, monkeypatch):
    monkeypatch.setattr("mortgp.report.plots.canvas.MAX_PANELS", 1)
    figure = plots.fan_chart(fitted.forecast(0))
    assert len(figure.axes) == 1 and "1 of 2 series" in figure.get_suptitle()


def test_the_loading_chart_draws_the_loadings(fitted):
    drawn = plots.loading_chart(fitted).axes[0].images[0].get_array()
    np.testing.assert_array_equal(drawn, fitted.parameters["loading"])


def test_the_headline_agrees_with_the_forecast_table(fitted):
    forecast = fitted.forecast(2)
    caption, table = summary.headline(forecast)
    rates = 1e5 * forecast.to_frame().query("age == 65 and year == 2018")["rate"]
    assert caption.endswith("65-69")
    np.testing.assert_allclose(table["forecast 2018"].astype(float), rates, rtol=5e-3)
