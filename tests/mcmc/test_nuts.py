"""The sampler on targets whose answers are known, and the verdict on chains whose faults are known."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special

import mortgp as mg
from mortgp.mcmc import nuts
from mortgp.mcmc.chains import Chains

CENTRE = torch.tensor([3.0, -200.0], dtype=torch.float64)
ROOT = torch.tensor([[0.01, 0.0], [1.9, 0.5]], dtype=torch.float64)
SHAPE = 2.0


def skewed(x):
    """A badly scaled, correlated Gaussian pair, and the log of a Gamma(2) variable."""
    white = torch.linalg.solve(ROOT, x[:2] - CENTRE)
    return white.square().sum() / 2 + x[2].exp() - SHAPE * x[2]


def zeros(size):
    return torch.zeros(size, dtype=torch.float64)


def test_the_mode_is_found():
    np.testing.assert_allclose(nuts.find_mode(skewed, zeros(3)), [3, -200, np.log(SHAPE)], atol=0.05)


def test_a_start_of_no_density_is_refused():
    with pytest.raises(mg.MortgpError, match="density is zero"):
        nuts.find_mode(lambda x: (x - 1).log().sum(), zeros(1))


def test_draws_have_the_known_moments():
    mode = torch.cat([CENTRE, CENTRE.new_tensor([np.log(SHAPE)])])
    chains = nuts.sample(skewed, mode, chains=2, warmup=100, samples=700, seed=0, workers=1)
    assert chains.draws.shape == (2, 700, 3) and chains.verdict().converged
    draws = chains.draws.reshape(-1, 3)
    white = np.linalg.solve(ROOT.numpy(), (draws[:, :2] - CENTRE.numpy()).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.12)
    np.testing.assert_allclose(np.cov(white), np.eye(2), atol=0.17)
    # The mean is 0.27 below the mode, so a Gaussian about the mode would fail.
    assert draws[:, 2].mean() == pytest.approx(special.digamma(SHAPE), abs=0.1)
    assert draws[:, 2].var() == pytest.approx(special.polygamma(1, SHAPE), rel=0.25)


@pytest.mark.parametrize("raises", [False, True])
def test_a_wall_is_never_crossed_and_counts_as_divergences(raises):
    def walled(x):
        if raises and x[0] < -0.5:
            raise torch.linalg.LinAlgError
        return x.square().sum() / 2 + 0 * (x[0] + 0.5).log()

    chains = nuts.sample(walled, zeros(1), chains=2, warmup=20, samples=40, seed=0, workers=1)
    assert chains.draws.min() > -0.5 and chains.divergences > 0
    assert "transitions diverged" in chains.verdict().notices[0]


def test_the_seed_alone_decides_the_draws():
    def run(seed, **how):
        return nuts.sample(
            lambda x: x.cosh().sum(), zeros(2), chains=2, warmup=10, samples=10, seed=seed, **how
        ).draws

    before, first = torch.get_rng_state(), run(1, workers=1)
    assert torch.equal(before, torch.get_rng_state())
    np.testing.assert_array_equal(run(1, workers=2, progress=True), first)
    assert not np.allclose(first[0], first[1]) and not np.allclose(run(2, workers=1), first)


def independent():
    return np.random.default_rng(0).normal(size=(4, 500, 2))


def test_independent_draws_pass():
    verdict = Chains(independent(), 0, 0).verdict()
    assert verdict.converged and not verdict.notices
    assert verdict.diagnostics["ess_bulk"] == pytest.approx(2000, rel=0.15)
    few = Chains(independent(), 3, 0).verdict()
    assert few.converged and "3 of 2,000 transitions diverged" in few.notices[0]


@pytest.mark.parametrize(
    ("draws", "divergences", "fault"),
    [
        (independent() + np.eye(4, 2)[:, None], 0, "R-hat"),
        (independent() * (1 + 3 * np.eye(4, 2)[:, None]), 0, "R-hat"),
        (np.ones((4, 500, 2)), 0, "R-hat"),
        (independent()[:, :50].repeat(10, axis=1), 0, "effective sample size"),
        (independent(), 21, "21 of 2,000 transitions diverged"),
    ],
    ids=["apart", "wider", "stuck", "slow", "divergent"],
)
def test_poor_chains_fail_loudly(draws, divergences, fault):
    verdict = Chains(draws, divergences, 0).verdict()
    assert not verdict.converged and "NOT converge" in verdict.notices[0] and fault in verdict.notices[0]
    json.dumps(verdict.diagnostics, allow_nan=False)


def test_the_notice_names_the_parameter_with_too_few_effective_draws():
    quantities = {"quick": independent(), "slow": independent()[:, :50].repeat(10, axis=1)}
    assert "for slow, below 400" in Chains(independent(), 0, 0).verdict(quantities).notices[0]


def test_trees_at_the_greatest_depth_are_counted(monkeypatch):
    monkeypatch.setattr(nuts, "MAX_TREE_DEPTH", 2)
    misleading = torch.diag(torch.tensor([1.0, 1e6], dtype=torch.float64))
    chains = nuts.sample(
        lambda x: x @ x / 2, zeros(2), hessian=misleading, chains=2, warmup=10, samples=20, seed=0, workers=1
    )
    verdict = chains.verdict()
    assert 0 < verdict.diagnostics["max_depth_hits"] <= 40 and "maximum tree depth" in verdict.notices[-1]
    assert Chains(independent(), 0, 0).verdict().diagnostics["max_depth_hits"] == 0


def test_a_near_normal_target_takes_short_trajectories():
    chains = nuts.sample(
        lambda x: x @ x / 2, zeros(300), near_normal=True, chains=2, warmup=30, samples=60, seed=0, workers=1
    )
    assert chains.gradients < 14 * 2 * 90 and not chains.max_depth_hits
    assert abs(chains.draws.mean()) < 0.03 and chains.draws.var() == pytest.approx(1, abs=0.05)
    # Draws that swing from side to side keep their size, which raises R-hat among hundreds of parameters.
    for x, limit in ((chains.draws, 0.3), (chains.draws**2, 0.45)):
        assert abs(np.corrcoef(x[:, 1:].ravel(), x[:, :-1].ravel())[0, 1]) < limit


def test_no_private_name_is_used_where_pyro_is():
    sources = {path: path.read_text(encoding="utf-8") for path in Path(mg.__file__).parent.rglob("*.py")}
    users = {path.name: text for path, text in sources.items() if re.search("(from|import) pyro", text)}
    assert "nuts.py" in users
    for name, text in users.items():
        assert not re.findall(r"(?<!self)\._[a-z]\w*|import.* _\w+", text), name
