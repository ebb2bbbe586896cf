"""The model `structural`, for data with two sexes and several ages, written from public parts.

python examples/rebuild_structural.py
"""

import mortgp as mg
from mortgp.gp import kernels as k

STILL, STEADY = (0.7, 0.7, 0.0, 0.0), (0.5, 0.5, 0.0, 0.3)  # prior spreads of a log size


def structural() -> mg.Model:
    h, smooth = k.Hierarchy(), k.stationary("matern32", 8).requires_grad_(False)
    drift = {"common": 0.02, "factor": 0.005, "own": 0.003, "spreads": STEADY}
    terms = [
        k.Term(k.Pooled(h, 4.0, 0.5, 0.15, STILL), k.Stretched(40), name="level"),
        k.Term(k.Pooled(h, 0.01, 0.01, 0.01, STILL), k.WhiteNoise(), name="level"),
        k.Term(k.Pooled(h, **drift, without="sex"), k.Tilted(40), k.Drift(), name="drift"),
        k.Term(k.Pooled(h, 0.008, 0.008, 0.006), k.Tilted(35), k.RandomWalk(), name="walk"),
        k.Term(k.Pooled(h, 0.004, 0.004, 0.003), k.Tilted(40), k.Improvement(12, 0.25), name="improvement"),
        k.Term(k.Pooled(h, 0.012, 0.01, 0.008), k.Tilted(30), k.WhiteNoise(), name="shock"),
        k.Term(k.Pooled(h, **drift, within="sex"), k.Tilted(40), k.Improvement(25), name="drift"),
        k.Term(k.Pooled(h, 0.02, 0.02, 0.02), cells=k.CohortEffect(smooth), name="cohort"),
        k.Term(k.Pooled(h, 0.005, 0.005, 0.003), cells=k.CohortEffect(k.WhiteNoise()), name="cohort"),
    ]
    options = {"inference": "laplace", "search": "whitened", "restarts": 0, "age_basis": "auto"}
    return mg.models.GP(kernel=terms, mean="zero", likelihood="pooled", **options)


if __name__ == "__main__":
    data = mg.simulate(countries="SIM_WEST").select(cause="lung", years=(2005, 2016))
    for model in (mg.models.Structural(), structural()):
        print(model.name, model.fit(data).statistics["log_likelihood"])
