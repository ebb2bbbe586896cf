"""Life tables, computed on arrays of rates so that every draw of a forecast gets its own."""

from mortgp.demography.tables import death_probabilities, life_expectancy, life_expectancy_draws, life_table

__all__ = ["death_probabilities", "life_expectancy", "life_expectancy_draws", "life_table"]
