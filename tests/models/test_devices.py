"""Tensors follow their inputs' device. Under a default device of `meta`, one made without a device fails loudly."""

import numpy as np
import pytest
import torch

import mortgp as mg
from mortgp.testing.models import small_data, with_deaths

SHORT = {"restarts": 0, "max_iterations": 3}
CASES = {
    "icm": {"rank": 2, **SHORT},
    "icm-counts": {"rank": 1, "likelihood": "negative_binomial", "cohort": True, **SHORT},
    "full_rank-nuts": {"inference": "nuts", "chains": 2, "warmup": 10, "samples": 10, **SHORT},
    "icm-moving": {"rank": 1, "dynamics": "moving", "trend_scale": {"north": 0.5}, **SHORT},
    "multilevel_icm": SHORT,
    "slfm": {"rank": 2, **SHORT},
    "deep_icm": {"max_steps": 2, **SHORT},
    "structural": {"age_basis": 2, "max_iterations": 1, "shock_years": [2015]},
    "deep": {"age_basis": 2, "max_iterations": 1, "folds": 1, "tuning": "stand_in"},
    "adapt": {"rank": 1, "restarts": 0, "age_lambda": 1e-4, "year_lambda": 1e-4},
    "dmp_ap": {"inference": "laplace"},
    "dmp_lc": {"inference": "laplace"},
}


def forecast(case, device, draws=20):
    data = with_deaths(small_data(), lambda deaths: deaths[0, :, -1].fill(np.nan))
    model = mg.models.create(case.split("-")[0], **CASES[case])
    return model.fit(data.select(country="north", years=(2008, 2017)), device=device).forecast(2, draws=draws)


@pytest.mark.parametrize("case", CASES)
def test_no_tensor_is_made_on_the_default_device(case, monkeypatch):
    monkeypatch.setattr("mortgp.mcmc.nuts.MAX_TREE_DEPTH", 3)
    monkeypatch.setattr("mortgp.mcmc.nuts.WORTH_WORKERS", float("inf"))  # workers would not see that depth
    mg.models.create(case.split("-")[0])  # the libraries are imported as usual
    with torch.device("meta"):
        assert np.isfinite(forecast(case, "cpu").draws).all()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("case", [case for case in CASES if "nuts" not in case])
def test_the_gpu_gives_the_cpus_forecast(case):
    torch.cuda.reset_peak_memory_stats()
    # A DMP's mean is one of draws, which a device may rotate as another seed would. Between eight seeds on the CPU,
    # the largest gap in a log rate was 0.064 with 20 draws, and 0.0038 with all 2,800.
    draws, tolerance = (2800, 1e-2) if case.startswith("dmp") else (20, 1e-3)
    found = forecast(case, "cuda", draws).log_rate
    assert torch.cuda.max_memory_allocated() > 0
    np.testing.assert_allclose(found, forecast(case, "cpu", draws).log_rate, rtol=0, atol=tolerance)


@pytest.mark.skipif(torch.cuda.is_available(), reason="a GPU is present")
@pytest.mark.parametrize("name", ["structural", "adapt", "dmp_ap", "lee_carter"])
def test_an_absent_gpu_is_an_error(name):
    with pytest.raises(mg.MortgpError, match="finds none"):
        mg.models.create(name).fit(small_data(), device="cuda")
