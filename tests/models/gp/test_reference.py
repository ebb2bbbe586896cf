"""Log-likelihoods from DiceKriging 1.6.0, kergp 0.5.8 and an independent implementation, and SMAPEs from
Table 2 of Huynh and Ludkovski (2021). Ages 70-84, 1990-2012, unless stated."""

import numpy as np
import pytest

import mortgp as mg

PAPER = {"kernel": "rbf", "mean": "offsets"}
FOUR = ["DNK", "FRATNP", "SWE", "GBR_NP"]
EIGHT = ["AUT", "DNK", "EST", "DEUTNP", "HUN", "LTU", "CZE", "POL"]


@pytest.fixture(scope="module")
def hmd(real_data):
    return mg.read_hmd(
        real_data / "hmd", countries=sorted({*FOUR, *EIGHT}), ages=(70, 84), years=(1990, 2016)
    )


@pytest.mark.parametrize(
    ("name", "countries", "sexes", "likelihood", "smape"),
    [
        ("sogp", ["DNK"], "male", 611.457, [[1.5798, 1.3445, 1.2584]]),
        ("sogp", ["SWE"], "male", 714.665, [[1.0450, 1.9752, 2.5272]]),
        ("sogp", ["DNK"], "female", -np.inf, [[0.9422, 1.8973, 1.4010]]),
        ("full_rank", ["DNK", "SWE"], "male", 1324.960, [[1.4451, 1.2862, 1.1955], [0.8256, 1.1011, 0.9038]]),
        (
            "full_rank",
            ["DNK"],
            ["female", "male"],
            1213.145,
            [[0.8834, 1.7845, 1.2269], [1.5062, 1.2454, 1.1819]],
        ),
    ],
)
def test_table_2(hmd, name, countries, sexes, likelihood, smape):
    data = hmd.select(country=countries, sex=sexes)
    fitted = mg.models.create(name, **PAPER).fit(data.select(years=(1990, 2012)))
    assert fitted.converged and fitted.statistics["log_likelihood"] > likelihood - 0.01
    mean, actual = fitted.forecast(4).log_rate, data.log_rate.sel(year=[2013, 2015, 2016])
    np.testing.assert_allclose(
        (200 * abs(actual - mean) / (abs(actual) + abs(mean))).mean("age"), smape, atol=0.01
    )


@pytest.mark.parametrize(
    ("name", "options", "countries", "last", "likelihood"),
    [
        ("icm", {"rank": 2, "noise": "common"}, ["DNK", "SWE"], 2012, 1310.307),
        ("icm", {"rank": 3, "noise": "common"}, FOUR, 2012, 2831.206),
        ("icm", {"rank": 3}, FOUR, 2012, 2919.053),
        ("full_rank", {}, FOUR, 2012, 2917.864),
        ("icm", {"rank": 2}, EIGHT, 2013, 4829.508),
        ("icm", {"rank": 3}, EIGHT, 2013, 4917.517),
        ("icm", {"rank": 4}, EIGHT, 2013, 4943.277),
    ],
)
def test_all_cause_likelihoods(hmd, name, options, countries, last, likelihood):
    fitted = mg.models.create(name, **PAPER, **options).fit(
        hmd.select(country=countries, sex="male", years=(1990, last))
    )
    assert fitted.converged and fitted.statistics["log_likelihood"] > likelihood - 0.01


@pytest.mark.parametrize(
    ("countries", "rank", "likelihood"),
    [(["CZE"], 2, 681.929), (["POL"], 2, 1002.243), (["CZE", "POL"], 3, 1703.845)],
)
def test_cancer_likelihoods(real_data, countries, rank, likelihood):
    selection = {"countries": countries, "sexes": ["male"], "ages": (50, 84), "years": (1998, 2014)}
    fitted = mg.models.ICM(rank=rank).fit(mg.read_hcd(real_data / "hcd", **selection, causes="cancer5"))
    assert fitted.converged and fitted.statistics["log_likelihood"] > likelihood - 0.01


def test_parameters_and_kriging_sd_match_dicekriging(hmd):
    fitted = mg.models.SOGP(**PAPER).fit(hmd.select(country="DNK", sex="male", years=(1990, 2012)))
    expected = {"age_lengthscale": 30.94, "year_lengthscale": 19.53, "process_variance": 0.12196}
    expected |= {"noise_variance": 0.0015163, "intercept": -10.5623, "age_slope": 0.098407}
    assert {name: fitted.parameters[name].item() for name in expected} == pytest.approx(expected, rel=0.01)
    sd = fitted.forecast(3).log_rate_sd.sel(age=70, year=[2013, 2015])
    np.testing.assert_allclose(sd[0], [0.0145435, 0.0217534], rtol=0.005)
