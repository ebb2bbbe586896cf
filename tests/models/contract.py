from mortgp.testing.models import small_data, with_deaths

__all__ = ["small_data", "with_deaths"]
