"""`Forecast`: joint draws of true log rates, their moments, and the noise of observing them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from mortgp.data import Grid, MortalityData
from mortgp.data.mortality import from_stored, to_stored
from mortgp.errors import MortgpError, require_whole
from mortgp.files import PathLike, load_groups, record_of, save_groups, with_record
from mortgp.forecast.bands import band_table
from mortgp.forecast.counts import Dispersion, draw_deaths, population_totals
from mortgp.forecast.estimate import Prediction
from mortgp.forecast.sums import add_up, known_exposure, pooled

FORMAT_VERSION = 1
MAX_HORIZON = 300
MAX_DRAWN_VALUES = 500_000_000  # 4 GB
_TRUE_RATES, _NOISE, _DEATHS = 0, 1, 2  # the seed's random streams


def require_drawable(draws: int, cells: int) -> None:
    """Refuse more draws than memory is likely to hold."""
    if draws * cells > MAX_DRAWN_VALUES:
        raise MortgpError(
            f"{draws:,} draws of {cells:,} cells would take {draws * cells * 8e-9:.0f} GB. "
            f"Ask for at most {MAX_DRAWN_VALUES // cells:,} draws, or select fewer cells."
        )


class Forecast:
    """The fitted and the future years of every series, on (series, age, year).

    Draws are joint over all three axes, so anything computed draw by draw has the right spread.
    They are made when first needed, and the seed decides them.
    """

    def __init__(
        self, data: MortalityData, prediction: Prediction, *, horizon: int, draws: int, seed: int, model: str
    ) -> None:
        self.data, self.horizon, self.seed, self.model = data, horizon, seed, model
        self.grid = data.grid.extended(horizon)
        self.n_draws = draws
        self._prediction = prediction

    def __repr__(self) -> str:
        grid = self.grid
        return (
            f"<Forecast: {self.model}, {len(grid.keys)} series, ages {grid.ages.span}, "
            f"fitted to {self.data.grid.years[-1]}, forecast to {grid.years[-1]}>"
        )

    @property
    def gaussian(self) -> bool:
        """Whether each cell's log rate is exactly normal."""
        return self._prediction.gaussian

    @property
    def has_dispersion(self) -> bool:
        """Whether `death_draws` follows a law of the model's own, and not the Poisson."""
        return self._prediction.dispersion is not None

    @cached_property
    def draws(self) -> xr.DataArray:
        """The true log rate, on (draw, series, age, year)."""
        require_drawable(self.n_draws, int(np.prod(self.grid.shape)))
        rng = np.random.default_rng([self.seed, _TRUE_RATES])
        return self.grid.label(self._prediction.sample(self.n_draws, rng), ["draw"])

    def predictive_draws(self) -> xr.DataArray:
        """The log rates that would be observed: `draws` plus independent observation noise."""
        values = np.random.default_rng([self.seed, _NOISE]).standard_normal(self.draws.shape)
        values *= self.noise_sd.to_numpy()
        values += self.draws.to_numpy()
        return self.grid.label(values, ["draw"])

    @cached_property
    def log_rate(self) -> xr.DataArray:
        """The mean of the true log rate."""
        mean = self._prediction.mean
        return self.grid.label(self.draws.to_numpy().mean(axis=0) if mean is None else mean)

    @cached_property
    def log_rate_sd(self) -> xr.DataArray:
        """The standard deviation of the true log rate."""
        sd = self._prediction.sd
        if sd is None:
            sd = np.stack([series.std(axis=0, ddof=1) for series in self.draws.to_numpy().swapaxes(0, 1)])
        return self.grid.label(sd)

    @property
    def noise_sd(self) -> xr.DataArray:
        """The standard deviation of an observed log rate around the true one."""
        return self.grid.label(np.broadcast_to(self._prediction.noise_sd, self.grid.shape))

    @property
    def predictive_sd(self) -> xr.DataArray:
        """The standard deviation of the log rate that would be observed."""
        return self.grid.label(np.hypot(self.log_rate_sd.to_numpy(), self.noise_sd.to_numpy()))

    def quantile(self, q: Sequence[float], *, predictive: bool = False) -> xr.DataArray:
        """Quantiles of the true log rate or, if `predictive`, of the one that would be observed."""
        levels = np.atleast_1d(np.asarray(q, dtype=float))
        if not ((levels > 0) & (levels < 1)).all():
            raise MortgpError(f"Quantiles must lie strictly between 0 and 1; got {q}.")
        if self.gaussian:
            sd = self.predictive_sd if predictive else self.log_rate_sd
            values = self.log_rate.to_numpy() + np.multiply.outer(ndtri(levels), sd.to_numpy())
        else:
            draws = (self.predictive_draws() if predictive else self.draws).to_numpy()
            values = np.stack(
                [np.quantile(series, levels, axis=0) for series in draws.swapaxes(0, 1)], axis=1
            )
        return self.grid.label(values, ["quantile"]).assign_coords(quantile=levels)

    def to_frame(self) -> pd.DataFrame:
        """One row a series, age and year. `rate` is exp(`log_rate`); its band is the true rate's, at 95%."""
        lower, upper = np.exp(self.quantile([0.025, 0.975]).to_numpy())
        future = ((0, 0), (0, 0), (0, self.horizon))
        return self.grid.frame(
            {
                "log_rate": self.log_rate.to_numpy(),
                "log_rate_sd": self.log_rate_sd.to_numpy(),
                "predictive_sd": self.predictive_sd.to_numpy(),
                "rate": np.exp(self.log_rate.to_numpy()),
                "rate_lower": lower,
                "rate_upper": upper,
                "observed_rate": np.pad(self.data.rate.to_numpy(), future, constant_values=np.nan),
            }
        )

    def sum(self, over: str | Sequence[str], *, exposure: pd.DataFrame | None = None) -> "Forecast":
        """Add series up over factors, draw by draw. Causes' rates add; populations' are weighted by exposure.

        `exposure` is a tidy table (factors, `age`, `year`, `exposure`) for cells where the data have none,
        such as future years. Where there is still none, the last known shares are kept, with a notice.
        """
        factors = [over] if isinstance(over, str) else list(dict.fromkeys(over))
        if not factors:
            raise MortgpError("Name at least one factor to sum over.")
        if "cause" in factors and len(factors) > 1:
            return self.sum("cause").sum([name for name in factors if name != "cause"], exposure=exposure)
        if factors != ["cause"]:
            data, weights = pooled(self.data, self.grid, factors, exposure)
        elif exposure is None:
            data, weights = self.data.sum("cause"), np.ones(self.grid.shape)
        else:
            raise MortgpError("A sum over cause takes no exposure: the causes share theirs.")
        _, members = self.grid.without(factors)
        prediction = add_up(self.draws.to_numpy(), self.noise_sd.to_numpy(), weights, members)
        if (law := self._prediction.dispersion) is not None and factors == ["cause"]:
            # The noise of the split cancels in the total, so the causes' noises are not independent.
            law = Dispersion(*(x[: self.n_draws, [rows[0] for rows in members]] for x in (law.phi, law.psi)))
            central = np.log([np.exp(self.log_rate.to_numpy()[rows]).sum(axis=0) for rows in members])
            prediction = replace(prediction, noise_sd=law.noise_sd(central, data), dispersion=law)
        elif law is not None and ("cause" in self.grid.factors or np.isfinite(law.psi).any()):
            data = data.noting(
                "A sum over populations treats its series' noises as independent, and its deaths as Poisson. "
                "To keep the model's own dispersion, sum over cause first, and add up the parts' death_draws."
            )
        return Forecast(
            data, prediction, horizon=self.horizon, draws=self.n_draws, seed=self.seed, model=self.model
        )

    def share_draws(self) -> xr.DataArray:
        """Each cause's share of its population's true rate, on (draw, series, age, year)."""
        if "cause" not in self.grid.factors:
            raise MortgpError("Shares are those of causes, and this forecast has none.")
        self.grid.require_no_total("cause")
        rate = np.exp(self.draws.to_numpy())
        rate /= population_totals(rate, self.grid)
        return self.grid.label(rate, ["draw"])

    def shares(self, *, level: float = 0.95) -> pd.DataFrame:
        """The mean, standard deviation and central band of `share_draws`: a row a series, age and year."""
        return band_table(self.grid, "share", self.share_draws().to_numpy().swapaxes(0, 1), level)

    def death_draws(self, exposure: pd.DataFrame | None = None) -> xr.DataArray:
        """The deaths that would be counted, on (draw, series, age, year); NaN where the exposure is unknown.

        `exposure` is a table as for `sum`. Counts are Poisson around each draw's rates, unless the model has a law
        of its own. A population's total is drawn first and then split, so its causes add up to it.
        """
        known = known_exposure(self.data, self.grid, exposure)
        if np.isnan(known).all():
            raise MortgpError("Deaths need exposures, and these data hold rates only. Give exposure=.")
        rng = np.random.default_rng([self.seed, _DEATHS])
        deaths = draw_deaths(self.draws.to_numpy(), known, self.grid, self._prediction.dispersion, rng)
        return self.grid.label(deaths, ["draw"])

    def deaths(self, exposure: pd.DataFrame | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The mean, standard deviation and central band of `death_draws`: a row a series, age and year."""
        return band_table(self.grid, "deaths", self.death_draws(exposure).to_numpy().swapaxes(0, 1), level)

    def improvement_draws(self, *, span: int = 1) -> xr.DataArray:
        """The yearly fall of the true rate, `1 - (m(t) / m(t - span))^(1 / span)`, on (draw, series, age, year).

        With a span of one year this is eq. 18 of Huynh and Ludkovski (2021), taken draw by draw.
        """
        return self._after(span).label(_improvement(self.draws.to_numpy(), span), ["draw"])

    def improvement(self, *, span: int = 1, level: float = 0.95) -> pd.DataFrame:
        """The mean, standard deviation and central band of `improvement_draws`: a row a series, age and year."""
        grid = self._after(span)
        by_series = (_improvement(series, span) for series in self.draws.to_numpy().swapaxes(0, 1))
        return band_table(grid, "improvement", by_series, level)

    def _after(self, span: int) -> Grid:
        if len(self.grid.years) < 2:
            raise MortgpError("Improvement factors need two years at least. Forecast further.")
        require_whole("span", span, 1, len(self.grid.years) - 1)
        return replace(self.grid, years=self.grid.years[span:])

    def save(self, path: PathLike) -> None:
        """Store the draws, the moments and the data in one NetCDF file."""
        names = ("draws", "log_rate", "log_rate_sd", "noise_sd")
        arrays = xr.Dataset({name: getattr(self, name) for name in names})
        record = {"model": self.model, "seed": self.seed, "horizon": self.horizon, "gaussian": self.gaussian}
        groups = {"forecast": with_record(arrays, record), "data": to_stored(self.data)}
        if (law := self._prediction.dispersion) is not None:
            groups["dispersion"] = xr.Dataset(
                {name: (("draw", "series", "age"), x[: self.n_draws]) for name, x in vars(law).items()}
            )
        save_groups(path, "forecast", FORMAT_VERSION, groups)

    @classmethod
    def load(cls, path: PathLike) -> "Forecast":
        """Open what `save` stored."""
        groups = load_groups(path, "forecast", FORMAT_VERSION)
        record = record_of(groups["forecast"])
        draws, mean, sd, noise = (
            groups["forecast"][name].to_numpy() for name in ("draws", "log_rate", "log_rate_sd", "noise_sd")
        )
        stored = groups.get("dispersion")
        law = None if stored is None else Dispersion(stored["phi"].to_numpy(), stored["psi"].to_numpy())
        prediction = Prediction(lambda n, rng: draws, noise, mean, sd, record.pop("gaussian"), law)
        return cls(from_stored(groups["data"]), prediction, draws=len(draws), **record)


def _improvement(log_rate: np.ndarray, span: int) -> np.ndarray:
    values = log_rate[..., span:] - log_rate[..., :-span]
    values /= span
    return np.negative(np.expm1(values, out=values), out=values)
