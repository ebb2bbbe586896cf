"""SLFM, LMC and the multi-level ICM: their special cases, and recovery of known parameters."""

from functools import reduce

import numpy as np
import pytest
import torch

import mortgp as mg
from mortgp.gp import Process, kernels
from mortgp.gp.inputs import Inputs
from mortgp.gp.prediction import predict
from mortgp.testing.models import small_data
from tests.gp.simulated import correlation, grid_of, observed_rates, surfaces

RBF = {"kernel": "rbf", "mean": "offsets_trend", "restarts": 0}


def test_slfm_with_tied_lengthscales_is_icm():
    fitted = mg.models.ICM(rank=2, restarts=0).fit(small_data())
    icm = fitted.module.kernel
    slfm = kernels.SLFMKernel(2, age=[icm.age] * 2, year=[icm.year] * 2)
    tied = Process(fitted.data, slfm, likelihood=fitted.module.likelihood).requires_grad_(False)
    for term, column in zip(slfm.terms, icm.series.loadings().detach().T, strict=True):
        term.series.raw.copy_(torch.linalg.solve(term.series.conditioner, column[:, None]))
    assert tied.solver.name == "latent"
    assert tied.log_likelihood().item() == pytest.approx(fitted.statistics["log_likelihood"], abs=1e-8)
    prediction, forecast = (
        predict(tied, Inputs.of(fitted.data.grid, years=range(2018, 2023))),
        fitted.forecast(5),
    )
    np.testing.assert_allclose(prediction.mean, forecast.log_rate, rtol=0, atol=1e-8)
    np.testing.assert_allclose(prediction.sd, forecast.log_rate_sd, rtol=0, atol=1e-8)


@pytest.mark.parametrize("model", [mg.models.MultilevelICM(rank=2), mg.models.LMC(rank=[2])], ids=str)
def test_one_factor_or_one_term_is_icm(model):
    data = mg.simulate(countries="SIM_WEST", sexes="male")
    found, icm = model.fit(data), mg.models.ICM(rank=2).fit(data)
    assert found.statistics == pytest.approx(icm.statistics, abs=1e-3)
    np.testing.assert_allclose(found.forecast(5).log_rate, icm.forecast(5).log_rate, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "ranks"), [(mg.models.SLFM(rank=2, **RBF), (1, 1)), (mg.models.LMC(rank=[2, 1], **RBF), (2, 1))]
)
def test_each_term_gets_its_own_lengthscales(model, ranks):
    rng, grid, scales = np.random.default_rng(1), grid_of(12, 14, country=6), [(4, 3.5), (1.5, 1.2)]
    loadings = [rng.normal(0, size, (6, rank)) for size, rank in zip((0.15, 0.05), ranks, strict=True)]
    signal = sum(
        np.tensordot(w, surfaces(w.shape[1], grid, s, rng), 1) for w, s in zip(loadings, scales, strict=True)
    )
    found = model.fit(observed_rates(grid, signal, 0.01, rng)).parameters
    order = np.argsort(-found["age_lengthscale"].to_numpy())
    np.testing.assert_allclose(
        np.c_[found["age_lengthscale"], found["year_lengthscale"]][order], scales, rtol=0.2
    )
    np.testing.assert_allclose(np.sqrt(found["noise_variance"]), 0.01, rtol=0.2)
    rough = found["loading"].to_numpy()[:, found["latent_term"] == order[1] + 1]
    assert abs(correlation(np.c_[rough, loadings[1]].T)[0, 1]) > 0.98


def test_icm_recovers_its_correlations():
    rng, grid = np.random.default_rng(2), grid_of(25, 30, country=5)
    loadings = rng.normal(0, 0.1, (5, 2))
    data = observed_rates(grid, np.tensordot(loadings, surfaces(2, grid, (2, 3), rng), 1), 0.02, rng)
    fitted = mg.models.ICM(rank="bic", **RBF).fit(data)
    assert fitted.diagnostics["rank"] == 2
    table = fitted.diagnostics["ranks"]
    assert [(row["rank"], row["chosen"]) for row in table] == [(1, False), (2, True), (3, False), (4, False)]
    assert fitted.statistics["bic"] == min(row["bic"] for row in table)
    np.testing.assert_allclose(fitted.parameters["correlation"], correlation(loadings), atol=0.15)
    assert fitted.parameters["year_lengthscale"] == pytest.approx(3, rel=0.1)


def test_multilevel_icm_recovers_each_factor_with_combinations_absent():
    rng, grid = np.random.default_rng(3), grid_of(20, 25, country=4, cause=3)
    factors = {"country": 0.1 * rng.normal(1, 1, (4, 2)), "cause": rng.normal(0, 1, (3, 3))}
    signal = np.tensordot(reduce(np.kron, factors.values()), surfaces(6, grid, (2, 3), rng), 1)
    data = observed_rates(grid, signal, 0.02, rng).take(np.delete(np.arange(12), [1, 8]))
    fitted = mg.models.MultilevelICM(rank="bic", **RBF).fit(data)
    assert fitted.diagnostics["rank"] == {"country": 2, "cause": 3}
    for name, loadings in factors.items():
        found = fitted.parameters[f"correlation_{name}"]
        assert list(found[name]) == grid.levels(name)
        np.testing.assert_allclose(found, correlation(loadings), atol=0.15)
    assert fitted.forecast(1).log_rate.sizes["series"] == 10


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mg.models.MultilevelICM(rank={"contry": 1}).fit(small_data()), "Did you mean 'country'"),
        (lambda: mg.models.LMC(kernel=["rbf"], rank=[1, 2]), "1 kernels and 2 ranks"),
        (lambda: mg.models.SLFM(solver="kronecker").fit(small_data()), "one separable kernel"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(mg.MortgpError, match=message):
        make()


def test_a_neighbours_extra_year_narrows_the_forecast(real_data):
    def men(country, last):
        return mg.read_hmd(
            real_data / "hmd", countries=country, sexes="male", ages=(70, 84), years=(1990, last)
        )

    model, spread = mg.models.FullRank(kernel="rbf", mean="offsets"), {}
    for last in (2015, 2016):
        forecast = model.fit(mg.MortalityData.combine([men("HUN", 2015), men("POL", last)])).forecast(1)
        spread[last] = forecast.log_rate_sd.sel(series="HUN/male", year=2016)
    assert (spread[2016] < 0.95 * spread[2015]).all()
