"""One line a model."""

from pathlib import Path

import pytest
import yaml

import mortgp as mg
from mortgp.catalogue import BUILT_IN
from mortgp.gp import kernels
from mortgp.models.registry import described
from mortgp.testing import ModelContract

CASES = {
    "sogp": {"restarts": 0},
    "lee_carter": {},
    "lee_carter-observed": {"rank": 2, "jump_off": "observed"},
    "random_walk": {},
    "poisson_lc": {},
    "cbd": {"bootstrap": 8, "weights": [{"years": [2002, 2003], "weight": 0.5}]},
    "apc": {"jump_off": "observed"},
    "m7": {"clip": 2},
    "full_rank": {"restarts": 0},
    "icm": {"rank": 2, "restarts": 1},
    "icm-poisson": {"rank": 1, "restarts": 0, "likelihood": "poisson"},
    "gp": {"kernel": kernels.ICMKernel(1, year=kernels.RandomWalk(), diagonal=True), "restarts": 0},
    "structural": {"age_basis": 3},
    "stack": {"models": ["lee_carter", {"name": "sogp", "restarts": 0}, "random_walk"], "folds": 1},
    "slfm": {"rank": 2, "restarts": 0},
    "lmc": {"rank": 1, "restarts": 0, "noise": "counts"},
    "multilevel_icm": {"rank": "bic", "restarts": 0},
    "icm-cohort": {"rank": 1, "restarts": 0, "cohort": True, "max_iterations": 25},
    "deep_icm": {"rank": 2, "restarts": 0, "max_steps": 15, "patience": 5},
    "product_ratio": {"extrapolation": "random_walk"},
    "coda": {"extrapolation": "random_walk"},
    "mlr": {},
    "cpd": {"rank": 4, "restarts": 0},
    "adapt": {"rank": 4, "restarts": 0, "age_lambda": 1e-5, "year_lambda": 1e-4, "extrapolation": "spline"},
    "dmp_ap": {"inference": "laplace"},
    "dmp_lc": {"inference": "laplace", "drift": True, "overdispersed": True, "phi_by_age": True},
    "li_lee": {},
    "nested_li_lee": {},
}

for case, options in CASES.items():
    model = mg.models.create(case.split("-")[0], **options)
    globals()[f"Test_{case}"] = pytest.mark.xdist_group(case)(
        type(f"Test_{case}", (ModelContract,), {"model": model})
    )


def test_every_model_is_under_contract():
    assert {case.split("-")[0] for case in CASES} == set(BUILT_IN)


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_config_lists_every_option_with_its_default(name):
    config = yaml.safe_load((Path(__file__).parents[2] / "conf" / "model" / f"{name}.yaml").read_text())
    assert config["name"] == name and set(config) == {"name", *mg.models.create(name).options()}
    assert described(config) == mg.models.create(name)
