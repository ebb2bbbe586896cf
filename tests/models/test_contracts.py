"""One line a model."""

from pathlib import Path

import pytest
import yaml

import mortgp as mg
from mortgp.catalogue import BUILT_IN
from mortgp.gp import kernels
from mortgp.models.registry import described
from mortgp.testing import ModelContract

# The contract holds wherever a search ends, so the dear searches end early.
BRIEF = {"restarts": 0, "max_iterations": 15}
CASES = {
    "sogp": BRIEF,
    "lee_carter": {},
    "lee_carter-observed": {"rank": 2, "jump_off": "observed"},
    "random_walk": {},
    "poisson_lc": {},
    "cbd": {"bootstrap": 8, "weights": [{"years": [2002, 2003], "weight": 0.5}]},
    "apc": {"jump_off": "observed"},
    "m7": {"clip": 2},
    "plat": {},
    "renshaw_haberman": {},
    "li_lee-deaths": {"age_weights": "deaths", "year_weights": {2010: 0.5}, "drift_years": 9},
    "full_rank": {"restarts": 0},
    "icm": {"rank": 2, "restarts": 1},
    "icm-poisson": {"rank": 1, "likelihood": "poisson", **BRIEF},
    "gp": {"kernel": kernels.ICMKernel(1, year=kernels.RandomWalk(), diagonal=True), "restarts": 0},
    "structural": {"age_basis": 3, "max_iterations": 3},
    "deep": {"age_basis": 3, "max_iterations": 2, "folds": 1, "tuning": "stand_in"},
    "stack": {"models": ["lee_carter", {"name": "sogp", **BRIEF}, "random_walk"], "folds": 1},
    "slfm": {"rank": 2, **BRIEF},
    "lmc": {"rank": 1, "noise": "counts", **BRIEF},
    "multilevel_icm": {"rank": "bic", **BRIEF},
    "icm-cohort": {"rank": 1, "cohort": True, **BRIEF},
    "deep_icm": {"rank": 2, "max_steps": 6, "patience": 3, **BRIEF},
    "reconciled": {"by_cause": "lee_carter", "total": "poisson_lc"},
    "product_ratio": {"extrapolation": "random_walk"},
    "coda": {"extrapolation": "random_walk"},
    "mlr": {},
    "mlr-shared": {"interaction": False},
    "cpd": {"rank": 4, "restarts": 0},
    "adapt": {"rank": 4, "restarts": 0, "age_lambda": 1e-5, "year_lambda": 1e-4, "extrapolation": "spline"},
    "dmp_ap": {"inference": "laplace"},
    "dmp_lc": {"inference": "laplace", "drift": True, "overdispersed": True, "phi_by_age": True},
    "li_lee": {},
    "nested_li_lee": {},
}

for case, options in CASES.items():
    model = mg.models.create(case.split("-")[0], **options)
    globals()[f"Test_{case}"] = type(f"Test_{case}", (ModelContract,), {"model": model})


def test_every_model_is_under_contract():
    assert {case.split("-")[0] for case in CASES} == set(BUILT_IN)


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_config_lists_every_option_with_its_default(name):
    config = yaml.safe_load((Path(__file__).parents[2] / "conf" / "model" / f"{name}.yaml").read_text())
    assert config["name"] == name and set(config) == {"name", *mg.models.create(name).options()}
    assert described(config) == mg.models.create(name)
