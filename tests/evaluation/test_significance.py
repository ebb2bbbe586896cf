"""Error rates on simulated forecasts. `pytest -s` prints the figures that docs/backtests.md gives."""

import numpy as np
import pytest

from mortgp.evaluation.significance import paired_test, two_sample_tests

RUNS, CELLS = 1000, 20


def errors(origins, horizon, drifts):
    """Absolute errors of two forecasts, of those drifts, of driftless walks that share half their shocks."""
    rng = np.random.default_rng(0)
    years = max(origins) + horizon + 1
    shocks = (rng.normal(size=(RUNS, 1, years)) + rng.normal(size=(RUNS, CELLS, years))) / np.sqrt(2)
    seen = shocks.cumsum(axis=2) + rng.normal(0, 0.5, shocks.shape)
    origin, ahead = np.array(origins)[:, None], np.arange(1, horizon + 1)
    change = seen[..., origin + ahead] - seen[..., origin]
    labels = np.broadcast_to(origin, change.shape[1:]).ravel()
    return *(abs(change - drift * ahead).reshape(RUNS, -1) for drift in drifts), labels


@pytest.mark.parametrize(
    ("origins", "horizon"), [([0, 10], 10), ([0, 4], 10), (range(5), 10), (range(20), 5), (range(20), 1)]
)
def test_the_paired_test_keeps_its_size_under_dependence(origins, horizon):
    one, other, labels = errors(origins, horizon, (0.2, -0.2))  # equally wrong
    size = np.mean([paired_test(d, labels, horizon) < 0.05 for d in one - other])
    unpaired = np.mean([np.less(two_sample_tests(one[i], other[i]), 0.05) for i in range(200)], axis=0)
    one, other, _ = errors(origins, horizon, (0.8, 0))
    power = np.mean([paired_test(d, labels, horizon) < 0.05 for d in one - other])
    print(f"\n{origins}, horizon {horizon}: size {size:.3f}, power {power:.2f}, unpaired sizes {unpaired}")
    assert 0.005 < size < 0.07
    assert power > (0.5 if len(origins) == 20 else size)
    assert horizon == 1 or unpaired.min() > 0.3


def test_one_origin_gives_no_verdict():
    assert np.isnan(paired_test(np.arange(9.0), np.full(9, 2000), 3))
