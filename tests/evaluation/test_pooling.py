import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import dblquad

import mortgp as mg
from mortgp.evaluation import clusters, correlation_ranking, trend_distance
from mortgp.forecast import Estimate
from mortgp.report.plots import dendrogram
from mortgp.testing.models import small_data
from tests.forecast.test_model import Level


class Correlated(Level):
    """Series' correlation is that of their log rates, within each country."""

    def fit_group(self, data, context):
        labels = data.grid.labels
        values = np.corrcoef(data.log_rate.to_numpy().reshape(len(labels), -1))
        correlation = xr.DataArray(values, {"series": labels, "other_series": labels})
        return Estimate(xr.Dataset({"correlation": correlation}))


class Joint(Correlated):
    def joint_factors(self, data):
        return data.grid.factors


def test_ranking_from_one_fit_from_pairs_and_from_separate_fits(caplog):
    data, target = small_data(), "south/heart"
    columns = data.log_rate.stack(cell=["age", "year"]).to_pandas().T
    expected = columns.corr()[target].drop(target).sort_values(ascending=False)
    pairs = [Joint().fit(data.take(np.array([2, other]))) for other in (0, 1, 3)]
    for fitted in (Joint().fit(data), pairs):
        pd.testing.assert_series_equal(correlation_ranking(fitted, target), expected, check_names=False)
    assert list(correlation_ranking(Correlated().fit(data), target).index) == ["south/other"]
    assert "north/heart, north/other" in caplog.text
    with pytest.raises(mg.MortgpError, match="several fits"):
        correlation_ranking(pairs * 2, target)
    with pytest.raises(mg.MortgpError, match="no correlation"):
        correlation_ranking(Level().fit(data), target)


def test_the_distance_is_the_papers_integral_even_with_gaps():
    grid = small_data().grid
    planes = np.random.default_rng(0).normal([-9, 0.09, -0.02], [0.3, 0.01, 0.01], (4, 3))
    level, by_age, by_year = planes.T[..., None, None]
    rate = np.exp(level + by_age * grid.ages.centres[:, None] + by_year * np.arange(18))
    rate[1, 2:, 11:] = np.nan
    distance = trend_distance(mg.MortalityData(grid, rate=rate))
    for other in (0, 2, 3):
        gap = planes[1] - planes[other]
        squared, _ = dblquad(lambda age, year, gap=gap: (gap @ [1, age, year]) ** 2, 0, 17, 57, 82)
        assert distance.iloc[1, other] == pytest.approx(np.sqrt(squared), rel=1e-9)
    with pytest.raises(mg.MortgpError, match="two ages and two years"):
        trend_distance(small_data().select(years=(2000, 2000)))


def test_single_linkage_chains_where_complete_linkage_splits():
    points, labels = np.array([0, 2.1, 4.3, 1, 3.05, 5.6]), list("aceBDF")
    distance = pd.DataFrame(abs(points[:, None] - points), labels, labels)
    assert list(clusters(distance, 2, linkage="single")) == [1, 1, 1, 1, 1, 2]
    assert list(clusters(distance, 2)) == [1, 1, 2, 1, 1, 2]
    (axes,) = dendrogram(distance).axes
    assert "".join(label.get_text() for label in axes.get_yticklabels()) == "eFcDaB"
    assert max(line.get_xdata().max() for line in axes.lines) == 5.6
    with pytest.raises(mg.MortgpError, match="symmetric"):
        clusters(distance + np.tri(6, k=-1), 2)


def test_hungary_joins_estonia_then_lithuania_and_latvia_as_in_the_2021_paper(real_data):
    countries = ["AUT", "CZE", "DNK", "EST", "HUN", "LTU", "LVA", "POL", "SWE"]
    data = mg.read_hmd(real_data / "hmd", countries=countries, ages=(50, 84), years=(1990, 2012))
    nearest = trend_distance(data)["HUN/male"].nsmallest(4)
    assert list(nearest.index) == ["HUN/male", "EST/male", "LTU/male", "LVA/male"]
