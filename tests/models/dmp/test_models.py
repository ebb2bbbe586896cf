"""Recovery of known parameters, coherence, storage, and the paper's Table 16."""

import numpy as np
import pytest
import xarray as xr

import mortgp as mg
from mortgp.mcmc import nuts
from mortgp.mcmc.chains import Chains
from mortgp.report.count_checks import predictive_checks
from mortgp.testing.models import small_data, with_deaths
from tests.models.dmp.simulated import simulated


def laplace(name, data, **options):
    return mg.models.create(name, inference="laplace", **options).fit(data)


@pytest.mark.parametrize(
    ("name", "extras", "options"),
    [
        ("dmp_ap", {}, {}),
        ("dmp_lc", {}, {}),
        ("dmp_lc", {"drift": -0.4, "psi": 500.0}, {"drift": True, "overdispersed": True}),
    ],
)
def test_known_parameters_are_recovered(name, extras, options):
    data, truth, log_rate = simulated(name, **extras)
    fitted = laplace(name, data, **options)
    assert fitted.converged
    for scalar, value in truth.items():
        draws = fitted.posterior[scalar]
        assert abs(draws.mean() - value) < 3 * draws.std() < 1.5 * abs(value), scalar
    forecast = fitted.forecast(0, draws=400)
    assert (abs(forecast.log_rate - log_rate) < 2 * forecast.log_rate_sd).mean() > 0.85
    checks = predictive_checks(forecast)
    assert checks["coverage_95"].between(0.91, 0.99).all() and checks["dispersion"].between(0.7, 1.2).all()


def test_the_checks_see_overdispersed_totals():
    forecast = laplace("dmp_ap", simulated("dmp_ap", psi=200.0)[0]).forecast(0, draws=300)
    total = predictive_checks(forecast).set_index("series").loc["total"]
    assert total["coverage_95"] < 0.7 and total["dispersion"] > 5 and total["p_value"] == 0


def test_a_concentration_that_varies_by_age_is_recovered():
    phi = np.geomspace(40, 1000, 12)
    fitted = laplace("dmp_ap", simulated("dmp_ap", phi=phi)[0], phi_by_age=True)
    found = np.log(fitted.posterior["phi_age"])
    assert (abs(found.mean(["chain", "draw"]) - np.log(phi)) < 3 * found.std(["chain", "draw"])).all()
    # The forecast's noise must follow it: with one phi, these would be about 2 and 0.5.
    forecast = fitted.forecast(0, draws=200)
    missed = ((fitted.data.log_rate - forecast.log_rate) / forecast.noise_sd).std(["series", "year"])
    np.testing.assert_allclose([missed[:3].mean(), missed[-3:].mean()], 1, atol=0.25)


def test_nuts_agrees_with_laplace_and_the_truth():
    data, truth, _ = simulated("dmp_lc", ages=8, years=12)
    sampled, quick = mg.models.DmpLC(chains=2, warmup=40, samples=120).fit(data), laplace("dmp_lc", data)
    assert dict(sampled.posterior["zeta"].sizes) == {"chain": 2, "draw": 120, "series": 3, "age": 8}
    assert sampled.diagnostics["r_hat"] < 1.1 and sampled.diagnostics["gradients"] < 20 * 2 * 160
    for scalar, value in truth.items():
        draws = sampled.posterior[scalar]
        assert abs(draws.mean() - quick.parameters[scalar]) < 0.4 * draws.std(), scalar
        assert abs(draws.mean() - value) < 3 * draws.std(), scalar


def test_chains_that_differ_in_a_vector_alone_have_not_converged(monkeypatch):
    def fit(apart):
        def sample(potential, mode, **_):
            draws = np.random.default_rng(0).normal(size=(4, 1000, len(mode)))
            draws[0, :, 0] += apart  # the first coordinate is of the age profile's increments
            return Chains(mode.numpy() + draws, 0, 0)

        monkeypatch.setattr(nuts, "sample", sample)
        return mg.models.DmpAP().fit(simulated("dmp_ap", ages=5, years=6)[0])

    assert fit(0).converged
    fitted = fit(2)
    each = fitted.diagnostics["by_parameter"]
    assert set(each) == set(fitted.posterior)
    assert all(each[name]["r_hat"] < 1.01 for name, x in fitted.posterior.items() if x.ndim == 2)
    assert not fitted.converged and "for delta, above 1.01" in fitted.notices[0]


def test_forecasts_follow_the_walks():
    ahead = np.arange(1, 9)
    for name, options in (("dmp_ap", {}), ("dmp_lc", {}), ("dmp_lc", {"drift": True})):
        fitted = laplace(name, simulated(name, ages=6, years=14, drift=-0.2)[0], **options)
        total = (
            fitted.forecast(8, draws=fitted.posterior.sizes["draw"]).sum("cause").draws.to_numpy()[:, 0, 0]
        )
        draws = {key: x.to_numpy()[0] for key, x in fitted.posterior.items()}
        change = total[:, 14:] - total[:, [13]]
        if name == "dmp_ap":
            slope, sd = np.diff(draws["pi"])[:, -1], np.outer(draws["sigma_pi"], np.cumsum(ahead**2) ** 0.5)
        else:
            beta = draws["beta"][:, 0]
            slope, sd = beta * draws.get("drift", 0), np.outer(beta * draws["sigma_kappa"], ahead**0.5)
        standard = (change - np.outer(slope, ahead)) / sd
        np.testing.assert_allclose(standard.mean(axis=0), 0, atol=0.1)
        np.testing.assert_allclose(standard.std(axis=0), 1, atol=0.06)


def moves_against_the_first_cause(fitted, horizon):
    """On (draw, cause, year): the forecast's change in the log odds of the others. And the posterior's draws."""
    log_rate = fitted.forecast(horizon, draws=fitted.posterior.sizes["draw"]).draws.to_numpy()[:, :, 0]
    odds = log_rate[:, 1:] - log_rate[:, :1]
    draws = {name: x.to_numpy()[0] for name, x in fitted.posterior.items()}
    return odds[..., -horizon:] - odds[..., [-horizon - 1]], draws


@pytest.mark.parametrize("drift_years", [None, 8])
def test_the_shares_of_dmp_ap_keep_their_slopes_and_have_shocks_of_their_own(drift_years):
    """Section 4 of the paper: `lambda[t] = 2 lambda[t-1] - lambda[t-2] + N(0, sigma_lambda)`, for each cause."""
    fitted = laplace("dmp_ap", simulated("dmp_ap", ages=6, years=20)[0], drift_years=drift_years)
    moves, draws = moves_against_the_first_cause(fitted, 6)
    past = draws["lambda"][:, 1:] - draws["lambda"][:, :1]
    slope = np.diff(past[..., -(drift_years or 2) :]).mean(axis=-1, keepdims=True)
    shocks = np.diff(np.diff(moves, prepend=0), prepend=slope) / draws["sigma_lambda"][:, None, None]
    shocks = shocks.reshape(len(shocks), -1)
    np.testing.assert_allclose(shocks.mean(axis=0), 0, atol=0.1)
    # Each is the difference of two causes' shocks, of which the first cause's is common to both.
    np.testing.assert_allclose(np.cov(shocks.T), np.kron([[2, 1], [1, 2]], np.eye(6)), atol=0.2)


def test_the_shares_of_dmp_lc_follow_the_index_of_the_total():
    fitted = laplace("dmp_lc", simulated("dmp_lc", ages=6, years=14, drift=-0.2)[0], drift=True)
    moves, draws = moves_against_the_first_cause(fitted, 4)
    total = fitted.forecast(4, draws=len(moves)).sum("cause").draws.to_numpy()[:, 0, 0]
    kappa = (total[:, -4:] - total[:, [-5]]) / draws["beta"][:, :1]
    loading = draws["theta"][:, 1:] - draws["theta"][:, :1]
    np.testing.assert_allclose(moves, loading[..., None] * kappa[:, None], atol=1e-10)


@pytest.fixture(scope="module")
def two_countries():
    return laplace("dmp_ap", small_data(), overdispersed=True)


def test_causes_sum_to_the_total_in_every_draw(two_countries):
    forecast, draws = two_countries.forecast(3, draws=200), two_countries.posterior.isel(chain=0)
    total = (draws["nu0"] + draws["delta"] + draws["pi"]).transpose("draw", "group", "age", "year")
    np.testing.assert_allclose(forecast.sum("cause").draws[..., :18], total[:200], atol=1e-12)
    np.testing.assert_allclose(forecast.share_draws().groupby("country").sum(), 1)
    # The split adds no variance to the total.
    alone = laplace("dmp_ap", small_data().select(country="north")).forecast(0, draws=2000)
    summed, whole = alone.death_draws().sum("series"), alone.sum("cause").death_draws()[:, 0]
    np.testing.assert_allclose(summed.std("draw"), whole.std("draw"), rtol=0.12)


def test_populations_are_drawn_independently(two_countries):
    assert abs(np.corrcoef(two_countries.posterior["nu0"][0].T)[0, 1]) < 0.1


def test_the_noise_is_that_of_the_counts_for_causes_and_for_totals():
    parts = laplace("dmp_ap", simulated("dmp_ap", ages=5, years=10)[0]).forecast(0, draws=2000)
    for forecast in (parts, parts.sum("cause")):
        noise = (np.log(forecast.death_draws() / 3e5) - forecast.draws).std("draw")
        np.testing.assert_allclose(noise, forecast.noise_sd, rtol=0.08)


def test_the_posterior_and_the_count_law_are_stored(two_countries, tmp_path):
    forecast = two_countries.forecast(2, draws=50)
    two_countries.save(tmp_path / "model.nc")
    forecast.save(tmp_path / "draws.nc")
    loaded = mg.load_model(tmp_path / "model.nc")
    xr.testing.assert_equal(loaded.posterior, two_countries.posterior)
    for again in (loaded.forecast(2, draws=50), mg.Forecast.load(tmp_path / "draws.nc")):
        xr.testing.assert_equal(again.death_draws(), forecast.death_draws())
        xr.testing.assert_allclose(again.sum("cause").noise_sd, forecast.sum("cause").noise_sd, rtol=1e-12)


def test_partly_missing_cells_get_a_notice():
    def damage(deaths):
        deaths[0, 1, 2:5] = np.nan

    fitted = laplace("dmp_lc", with_deaths(simulated("dmp_lc", ages=5, years=8)[0], damage))
    assert fitted.converged and "missing in 3 cells" in fitted.notices[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.sum("cause"), "needs deaths by cause"),
        (lambda data: data.select(cause="heart"), "2 causes or more"),
        (lambda data: data.select(years=(2000, 2001)), "has 2, 6 and 2"),
        (lambda data: data.regroup_causes({"heart": "heart", "total": "other"}), "beside its parts"),
    ],
)
def test_unsuitable_data_are_refused(change, message):
    with pytest.raises(mg.MortgpError, match=message):
        mg.models.DmpAP().fit(change(small_data()))


@pytest.mark.parametrize(
    ("name", "sex", "table"),
    [
        (
            "dmp_ap",
            "male",
            {"nu0": (-4.72, 0), "sigma_delta": (0.71, 0.12), "sigma_pi": (0.02, 0)}
            | {"sigma_zeta": (0.35, 0.03), "sigma_lambda": (0.03, 0), "phi": (615.65, 21.02)},
        ),
        (
            "dmp_lc",
            "female",
            {"nu0": (-5.23, 0), "sigma_kappa": (0.31, 0.05), "sigma_zeta": (0.32, 0.02)}
            | {"phi": (805.97, 28.19)},
        ),
    ],
)
def test_table_16_of_nigri_et_al(real_data, name, sex, table):
    usa = mg.read_hcd(real_data / "hcd", countries=["USA"], causes="major6")
    found = laplace(name, usa.select(sex=sex, years=(1989, 2008))).parameters
    for scalar, (mean, sd) in table.items():
        assert found[scalar].item() == pytest.approx(mean, abs=max(sd, 0.005)), scalar
