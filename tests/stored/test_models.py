"""Every model's stored fit gives the forecast that it gave."""

from pathlib import Path

import numpy as np
import pytest

import mortgp as mg
from tests.stored.cases import VERSIONS, model_of, results

CASES = [(version, case) for version, cases in VERSIONS.items() for case in cases]


def stored(version, case):
    path = Path(__file__).parent / f"models_{version}" / f"{case}.nc"
    model = model_of(case, VERSIONS[version]) if case.endswith("objects") else None
    return mg.load_model(path, model=model), np.load(path.with_suffix(".npz"))


@pytest.mark.parametrize(("version", "case"), CASES)
def test_a_stored_fit_forecasts_as_it_did(version, case):
    fitted, expected = stored(version, case)
    assert fitted.data.provenance.simulated
    for name, found in results(fitted).items():
        # A draw takes the root of a singular matrix, which turns a rounding error into its square root.
        np.testing.assert_allclose(found, expected[name], rtol=0, atol=1e-5 if name == "draws" else 1e-7)


def test_every_model_has_a_stored_fit():
    assert {case.split("-")[0] for _, case in CASES} == set(mg.models.names())


@pytest.mark.parametrize("case", ["sogp", "full_rank", "icm", "icm-joint", "slfm", "lmc", "deep_icm-joint"])
def test_a_program_of_the_first_release_finds_the_fit_that_it_found(case):
    earlier, expected = stored(1, case)
    fitted = model_of(case, VERSIONS[1]).fit(earlier.data, seed=earlier.seed)
    assert {name: x.dims for name, x in earlier.parameters.items()}.items() <= {
        name: x.dims for name, x in fitted.parameters.items()
    }.items()
    np.testing.assert_allclose(results(fitted)["log_rate"], expected["log_rate"], rtol=0, atol=1e-5)
