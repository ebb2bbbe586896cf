"""The Lee-Carter, age-period-cohort and compositional families."""
