import numpy as np
import pytest
import torch

from mortgp.gp.means import Mean, Polynomial
from mortgp.gp.solvers import fronts, layered
from mortgp.gp.solvers.expansions import Expanded, Features, LayeredMatrix, Reduced, VaryingMatrix
from mortgp.gp.solvers.layers import Layers, grouping
from tests.gp.oracle import assert_equals_dense, leaf, mask, rbf
from tests.gp.simulated import grid_of

SHARING = {
    "nothing": [],
    "nested": [(), ("country",), ("country", "cause")],
    "crossed": [(), ("country",), ("sex",), ("cause",), ("country", "cause")],
    "no common part": [("country",), ("cause",)],
    "crossed inside": [(), ("country", "sex"), ("country", "cause")],
    "apart": [("country",)],
}


@pytest.mark.parametrize("sharing", SHARING)
@pytest.mark.parametrize("gaps", ["none", "mixed"])
def test_equals_dense(sharing, gaps, monkeypatch):
    check_against_dense(sharing, gaps, monkeypatch)


@pytest.mark.parametrize(("sharing", "by"), [("crossed", "country"), ("nested", "series")])
def test_equals_dense_with_loadings(sharing, by, monkeypatch):
    check_against_dense(sharing, "mixed", monkeypatch, by)


def check_against_dense(sharing, gaps, monkeypatch, loadings_by=None):
    monkeypatch.setattr(layered, "MIN_YEARS_AT_ONCE", 1)
    if gaps == "mixed":
        monkeypatch.setattr(fronts, "VALUES_AT_ONCE", 2000)
    rng, grid = np.random.default_rng(0), grid_of(4, 3, country=3, sex=2, cause=2)
    grid = type(grid)(grid.factors, grid.keys[:3] + grid.keys[5:], grid.ages, grid.years)
    layers, leaves = Layers.of(grid, SHARING[sharing]), []
    if loadings_by:
        loadings = rng.normal(size=(len(grid.keys), 2))
        leaves = [leaf(loadings[list(grouping(grid, ["country"]))] if loadings_by == "country" else loadings)]
        layers = layers.with_loadings(leaves[0])
    sd, scales = leaf(rng.uniform(0.05, 0.2, (3, len(layers.layer)))), leaf([0.3, 0.1, 0.08])
    basis = torch.linalg.qr(torch.tensor(rng.normal(size=(4, 2))))[0]
    roots = torch.tensor(rng.normal(0, 0.1, (len(layers.layer), 5, 2)))
    roots[layers.grouped :] = 0

    def terms(inputs):
        span = torch.block_diag(basis, torch.eye(len(inputs.age) - 4))
        core, time = span.T @ rbf(inputs.age, scales[0]) @ span, (inputs.year - 1994) / 10
        born, index = (inputs.year - inputs.age)[..., None].unique(return_inverse=True)
        cohorts = Features(index, torch.ones(index.shape, dtype=torch.float64), len(born))
        cells = [
            Reduced(span @ core @ span.T, rbf(inputs.year, scales[1]), span, core),
            Reduced(span @ core @ span.T, time * time.T, span, core),
            Expanded("cohort", cohorts, rbf(born, scales[2])),
        ]
        fixed, years = span.T @ rbf(inputs.age, 0.2) @ span, roots[:, : inputs.shape[2]]
        varying = VaryingMatrix(
            Reduced(span @ fixed @ span.T, time * time.T, span, fixed), layers, years @ years.mT
        )
        return [varying, *(LayeredMatrix.of(part, layers, row) for part, row in zip(cells, sd, strict=True))]

    noise, observed = leaf(rng.uniform(0.002, 0.02, grid.shape)), mask(gaps, grid.shape, rng)
    mean = Polynomial(["intercept"], ["age_slope"]) if sharing in ("nested", "apart") else Mean()
    assert_equals_dense(layered.LayeredSolver, terms, [sd, scales, *leaves], noise, mean, observed, rng)


def test_more_series_add_nodes_but_make_none_larger():
    def largest(**levels):
        (root,) = Layers.of(grid_of(1, 1, sex=2, **levels), SHARING["crossed"]).tree
        return max(node.size for node in root.walk())

    # A country's field, and sexes + causes - 1 bundles; with many causes, they and the countries change places.
    assert largest(country=5, cause=3) == largest(country=50, cause=3) == largest(country=3, cause=50) == 6


def test_loadings_by_country_enlarge_only_the_root():
    grid = grid_of(1, 1, country=9, sex=2, cause=3)
    plain = Layers.of(grid, SHARING["crossed"])
    loadings = np.random.default_rng(0).normal(size=(9, 2))[list(grouping(grid, ["country"]))]
    before, after = ([x.size for x in y.tree[0].walk()] for y in (plain, plain.with_loadings(leaf(loadings))))
    assert after == [before[0] + 2, *before[1:]]
