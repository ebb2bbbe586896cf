"""The model `structural`, for data with several sexes or countries and several ages, written from public parts."""

import mortgp as mg
from mortgp.gp import kernels as k

# Prior spreads of a log size.
STILL, STEADY, WIDE = (0.7, 0.7, 0, 0), (0.5, 0.5, 0, 0.3), (0.7, 0.7, 0.5, 0.3)


def structural() -> mg.Model:
    h, people, ages = k.Hierarchy(), ["country", "sex"], k.Tilted(30)
    short, long, born = (k.stationary("matern32", x).requires_grad_(False) for x in (3, 8, 8))
    drift = k.Pooled(h, 0.02, 0.005, 0.003, STEADY, without=people)
    improvement = k.Pooled(h, 0.004, 0.004, 0.003, without=people)
    gap = k.Pooled(h, 0.0, 0.004, 0.003, STEADY, within=people)
    terms = [
        k.Term(k.Pooled(h, 4.0, 0.5, 0.15, STILL), k.Stretched(40), name="level"),
        k.Term(k.Pooled(h, 0.01, 0.01, 0.01, STILL), k.WhiteNoise(), name="level"),
        k.Term(drift, k.Tilted(40), k.Drift(), name="drift"),
        k.Term(k.Pooled(h, 0.008, 0.008, 0.006), k.Tilted(35), k.RandomWalk(), name="walk"),
        k.Term(improvement, k.Tilted(40), k.Improvement(10), name="improvement"),
        k.Term(k.Pooled(h, 0.012, 0.01, 0.008), k.Tilted(30), k.WhiteNoise(), name="shock"),
        k.Term(k.Pooled(h, 0.012, 0.015, 0.008, WIDE, without=people), ages, short, name="swing"),
        k.Term(k.Pooled(h, 0.0, 0.025, 0.015, WIDE, within=people), ages, long, name="swing"),
        k.Term(gap, k.Tilted(40), k.Improvement(12), name="gap"),
        k.Term(k.Pooled(h, 0.02, 0.02, 0.02), cells=k.CohortEffect(born), name="cohort"),
        k.Term(k.Pooled(h, 0.005, 0.005, 0.003), cells=k.CohortEffect(k.WhiteNoise()), name="cohort"),
        k.Shocks(),
    ]
    options = {"inference": "laplace", "search": "whitened", "restarts": 0, "age_basis": "auto"}
    return mg.models.GP(kernel=terms, mean="zero", likelihood="pooled", sexes_cross=False, **options)


if __name__ == "__main__":
    data = mg.simulate(countries="SIM_WEST").select(cause="lung", years=(2005, 2016))
    for model in (mg.models.Structural(), structural()):
        print(model.name, model.fit(data).statistics["log_likelihood"])
