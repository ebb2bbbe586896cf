"""Life tables, annuities and causes' contributions. Every draw of a forecast gets its own table."""

from mortgp.demography.annuities import annuity, annuity_draws
from mortgp.demography.basis import scheme_basis
from mortgp.demography.causes import cause_gain, decompose, decrements
from mortgp.demography.experience import actual_expected
from mortgp.demography.export import export_q
from mortgp.demography.q_tables import improvement_factors, q_table
from mortgp.demography.risk import value_at_risk
from mortgp.demography.standardised import standardised_rate
from mortgp.demography.tables import death_probabilities, life_expectancy, life_expectancy_draws, life_table
from mortgp.demography.valuation import book_value, book_value_draws

__all__ = [
    "actual_expected",
    "annuity",
    "annuity_draws",
    "book_value",
    "book_value_draws",
    "cause_gain",
    "death_probabilities",
    "decompose",
    "decrements",
    "export_q",
    "improvement_factors",
    "life_expectancy",
    "life_expectancy_draws",
    "life_table",
    "q_table",
    "scheme_basis",
    "standardised_rate",
    "value_at_risk",
]
