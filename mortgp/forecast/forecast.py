"""`Forecast`: joint draws of true log rates, their moments, and the noise of observing them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from mortgp.data import Grid, MortalityData
from mortgp.errors import MortgpError, require_whole
from mortgp.files import PathLike
from mortgp.forecast.bands import band_table, quantiles
from mortgp.forecast.counts import Dispersion, draw_deaths, populations
from mortgp.forecast.draws import EVERY, Block, Draws, draw_count
from mortgp.forecast.estimate import Prediction
from mortgp.forecast.long_run import Course, Rate
from mortgp.forecast.reconciling import check_total, reconciled
from mortgp.forecast.stored_forecast import MOMENTS, StoredForecast, require_precision
from mortgp.forecast.sums import add_up, known_exposure, pooled
from mortgp.forecast.totals import log_totals, mean_log_totals, splits_a_total
from mortgp.runtime import in_threads

MAX_HORIZON, MAX_DRAWS = 300, 1_000_000
_TRUE_RATES, _NOISE, _DEATHS = 0, 1, 2  # the seed's random streams


class Forecast:
    """The fitted and the future years of every series, on (series, age, year).

    Draws are joint over all three axes, so anything computed draw by draw has the right spread.
    They are made once, when first needed, and the seed decides them. Many are made in pieces, and kept on disk.
    """

    def __init__(
        self,
        data: MortalityData,
        prediction: Prediction,
        *,
        horizon: int,
        draws: int | Draws | None,
        seed: int,
        model: str,
    ) -> None:
        self.data, self.horizon, self.seed, self.model = data, horizon, seed, model
        self.grid = data.grid.extended(horizon)
        self.n_draws = len(draws) if isinstance(draws, Draws) else draw_count(draws, self.grid.shape)
        self.scratch: Path | None = None  # for draws on disk, in place of the system's temporary folder
        self._prediction, self._draws = prediction, draws
        self._last_quantiles: tuple[object, np.ndarray] = None, np.empty(0)
        self._revised: Callable[[int, bool], Forecast] | None = (
            None  # the one-year view, before any long-term rate
        )
        self._course = Course()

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

    @property
    def unreconciled(self) -> bool:
        """Whether its total is a mere sum of causes, which no model of all causes holds together."""
        if (coherent := self._prediction.coherent) is not None:
            return not coherent
        several = "cause" in self.grid.factors and len(self.grid.levels("cause")) > 1
        return several and not self.has_dispersion  # a law of counts splits a modelled total

    @property
    def drawn(self) -> Draws:
        """The true log rates. Whatever reads them through this, and not `draws`, needs memory for a series only."""
        if not isinstance(self._draws, Draws):
            rng = np.random.default_rng([self.seed, _TRUE_RATES])
            self._draws = Draws.sampled(
                self._prediction.sample, self._draws, self.grid.shape, rng, self.scratch
            )
        return self._draws

    @cached_property
    def draws(self) -> xr.DataArray:
        """The true log rate, on (draw, series, age, year). Draws on disk are read as they are used."""
        return self.grid.label(self.drawn.view(), ["draw"])

    def predictive_draws(self) -> xr.DataArray:
        """The log rates that would be observed: `draws` plus independent observation noise."""
        if self.drawn.on_disk:
            noisy = enumerate(self.predictive_series(range(len(self.grid.keys))))
            values = self.drawn.derived((0, [row], series[:, None]) for row, series in noisy).view()
        else:
            values = np.random.default_rng([self.seed, _NOISE]).standard_normal(self.drawn.shape)
            values *= self.noise_sd.to_numpy()
            values += self.drawn.view()
        return self.grid.label(values, ["draw"])

    def as_observed(self) -> "Forecast":
        """The forecast whose draws are `predictive_draws`: what is computed from it can be held to observations."""
        return self.with_draws(Draws.of(self.predictive_draws().to_numpy()))

    def central(self) -> "Forecast":
        """The central path, exp(`log_rate`), as a forecast without spread: a best-estimate table.

        Causes are scaled to add up to the central path of their sum, which is higher than the sum of their own.
        """
        mean = self.log_rate.to_numpy()
        if splits_a_total(self.grid):
            mean = mean + self._total_log_rate - log_totals(mean, self.grid)
        return self.with_draws(Draws.of(np.stack([mean, mean])))

    def with_long_run(self, rate: Rate | Mapping[str, Any], **path: Any) -> "Forecast":
        """The forecast whose improvements converge to a long-term `rate`, such as 0.015. Its bands keep their width.

        If it has such a rate already, this one takes its place, and what `path` does not name stays as it was.

        Args:
            rate: The yearly fall of the rates; `none`; or `historical`, each age's trend in the fitted years.
                Or a mapping of all the keys, as a model's option is.
            path: `period=20`, the years that it takes; `taper=[85, 110]`, the ages over which the rate falls to zero,
                or None; `recent=n` starts from the last n fitted years' trend, and not from the forecast's own.
        """
        course = self._course.towards({**(rate if isinstance(rate, Mapping) else {"rate": rate}), **path})
        before = 0 if course.added is None else course.added
        steering = self._total_log_rate if self._keeps_a_total else self.log_rate.to_numpy()
        added = course.shift(steering - before, self.grid.ages.centres, len(self.data.grid.years))
        shift, old, draws = added - before, self._prediction, self._draws
        if isinstance(draws, Draws):
            draws = draws.derived((first, EVERY, values + shift) for first, values in draws.by_draws())
        mean = None if old.mean is None else old.mean + shift
        found = self._like(replace(old, sample=lambda n, rng: old.sample(n, rng) + shift, mean=mean), draws)
        found._course, found._revised = replace(course, added=added), self._revised
        return found

    def one_year_view(self, draws: int | None = None, *, refit: bool = False) -> "Forecast":
        """What the best estimate may be in a year: each draw is a true next year, and then the mean that follows it.

        A Gaussian process is conditioned on the simulated year. Other models, and all with `refit`, are fitted again.
        """
        if self._revised is None:
            raise MortgpError(
                "The one-year view needs the fit, and this forecast was loaded or made from others. "
                "Take it from the model, as in mortgp.load_model('model.nc').forecast(50)."
            )
        require_whole("draws", self.n_draws if draws is None else draws, 2, MAX_DRAWS)
        return self._viewer()(draws or self.n_draws, refit)

    def _viewer(self) -> Callable[[int, bool], "Forecast"]:
        """What makes the one-year view, without keeping this forecast's draws.

        A long-term rate starts again from each revised path, but the time that passes does not move the best estimate.
        """
        revised, course, grid, by_total = self._revised, self._course, self.grid, self._keeps_a_total
        assert revised is not None
        if (added := course.added) is None:
            return revised
        years = len(self.data.grid.years) + 1

        def shift(paths: np.ndarray) -> np.ndarray:
            return course.shift(log_totals(paths, grid) if by_total else paths, grid.ages.centres, years)

        centred = added - shift(self.log_rate.to_numpy() - added)

        def view(count: int, refit: bool) -> Forecast:
            plain = revised(count, refit)
            blocks = (
                (first, EVERY, paths + shift(paths) + centred) for first, paths in plain.drawn.by_draws()
            )
            found = plain.with_draws(plain.drawn.derived(blocks))
            found._course = course.inherited()
            return found

        return view

    def with_draws(self, draws: Draws) -> "Forecast":
        """Other draws on the same grid, without noise."""
        prediction = Prediction(lambda n, rng: draws.view(), np.zeros(()), coherent=not self.unreconciled)
        return self._like(prediction, draws)

    def revised_as(self, source: "Forecast", step: Callable[["Forecast"], "Forecast"]) -> "Forecast":
        """Itself, knowing that `step` made it from `source`, and so makes its one-year view from the source's."""
        self._course = source._course.inherited()
        if source._revised is not None:
            view = source._viewer()
            self._revised = lambda draws, refit: step(view(draws, refit))
        return self

    def _like(self, prediction: Prediction, draws: int | Draws | None) -> "Forecast":
        found = Forecast(
            self.data, prediction, horizon=self.horizon, draws=draws, seed=self.seed, model=self.model
        )
        found._course = self._course
        return found

    @property
    def _keeps_a_total(self) -> bool:
        """Then a long-term rate is that of the total, and the causes keep their shares."""
        return splits_a_total(self.grid) and not self.unreconciled

    @cached_property
    def _total_log_rate(self) -> np.ndarray:
        """For each series, the mean log rate of its population's sum over causes."""
        return mean_log_totals(self.log_rate.to_numpy(), self.drawn, self.grid)

    def predictive_series(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        """Some series of `predictive_draws`. For draws on disk each has its own stream, so the others are not made."""
        if not self.drawn.on_disk:
            values = self.predictive_draws().to_numpy()
            return (values[:, row] for row in rows)
        sd = self.noise_sd.to_numpy()

        def noisy(row: int) -> np.ndarray:
            true = self.drawn.series(row)
            return (
                np.random.default_rng([self.seed, _NOISE, 1 + row]).standard_normal(true.shape) * sd[row]
                + true
            )

        return in_threads(noisy, rows)

    @cached_property
    def log_rate(self) -> xr.DataArray:
        """The mean of the true log rate."""
        mean = self._prediction.mean
        if mean is None:
            mean = np.stack([series.mean(axis=0) for series in self.drawn.by_series()])
        return self.grid.label(mean)

    @cached_property
    def log_rate_sd(self) -> xr.DataArray:
        """The standard deviation of the true log rate."""
        sd = self._prediction.sd
        if sd is None:
            sd = np.stack([series.std(axis=0, ddof=1) for series in self.drawn.by_series()])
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
        if (key := (predictive, levels.tobytes())) != self._last_quantiles[
            0
        ]:  # a run asks for the same often
            self._last_quantiles = key, self.quantile_of(range(len(self.grid.keys)), list(levels), predictive)
        return self.grid.label(self._last_quantiles[1], ["quantile"]).assign_coords(quantile=levels)

    def quantile_of(self, rows: Sequence[int], levels: Sequence[float], predictive: bool) -> np.ndarray:
        """`quantile`, for some series."""
        if self.gaussian:
            sd = self.predictive_sd if predictive else self.log_rate_sd
            return self.log_rate.to_numpy()[rows] + np.multiply.outer(ndtri(levels), sd.to_numpy()[rows])
        by_series = self.predictive_series(rows) if predictive else map(self.drawn.series, rows)
        return np.stack([quantiles(series, levels) for series in by_series], axis=1)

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
        sums, noise = add_up(self.drawn, self.noise_sd.to_numpy(), weights, members)
        prediction = Prediction(lambda n, rng: sums.view(), noise, coherent=not self.unreconciled)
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
        total = Forecast(data, prediction, horizon=self.horizon, draws=sums, seed=self.seed, model=self.model)
        return total.revised_as(self, lambda view: view.sum(factors, exposure=exposure))

    def reconcile(self, total: "Forecast") -> "Forecast":
        """These causes, moved so that in every draw they add up to the same draw of an all-cause forecast.

        The less certain a cause is, the more of the gap it takes. Both forecasts need the same populations, ages,
        years and number of draws.
        """
        if not isinstance(total, Forecast):
            raise MortgpError(f"reconcile takes the Forecast of all causes, not {type(total).__name__}.")
        if "cause" in total.grid.factors and len(total.grid.levels("cause")) == 1:
            total = total.sum("cause")
        notices = check_total(self.data, total.data)
        for name, own, other in (
            ("horizon", self.horizon, total.horizon),
            ("draws", self.n_draws, total.n_draws),
        ):
            if own != other:
                raise MortgpError(
                    f"The causes have {name}={own} and the total {name}={other}. Make them the same."
                )
        members, order = populations(self.grid), np.arange(self.n_draws)
        first = np.log([np.exp(self.drawn.view()[0, rows]).sum(axis=0) for rows in members])
        if not np.allclose(first, total.drawn.view()[0], rtol=0, atol=1e-5):
            # Forecasts of one seed share their random numbers, which would tie the total to the first cause.
            order = np.roll(order, 1)
        noise = self.noise_sd.to_numpy()
        draws = reconciled(self.drawn, total.drawn, noise, members, order)
        if (law := self._prediction.dispersion) is not None:
            law = Dispersion(*(x[order % len(x)] for x in (law.phi, law.psi)))
        coherent = not total.unreconciled
        prediction = Prediction(lambda n, rng: draws.view(), noise, dispersion=law, coherent=coherent)
        data, model = self.data.noting(*notices), f"{self.model} reconciled with {total.model}"
        credits = dict.fromkeys(data.provenance.credits + total.data.provenance.credits)
        data = data.with_provenance(credits=tuple(credits))
        found = Forecast(data, prediction, horizon=self.horizon, draws=draws, seed=self.seed, model=model)
        found._course = total._course.inherited()
        return found

    def share_draws(self) -> xr.DataArray:
        """Each cause's share of its population's true rate, on (draw, series, age, year)."""
        return self.grid.label(self._drawn_shares().view(), ["draw"])

    def shares(self, *, level: float = 0.95) -> pd.DataFrame:
        """The mean, standard deviation and central band of `share_draws`: a row a series, age and year."""
        return band_table(self.grid, "share", self._drawn_shares().by_series(), level)

    def _drawn_shares(self) -> Draws:
        if "cause" not in self.grid.factors:
            raise MortgpError("Shares are those of causes, and this forecast has none.")
        self.grid.require_no_total("cause")

        def blocks() -> Iterator[Block]:
            for rows in populations(self.grid):
                for first, log_rate in self.drawn.by_draws(rows):
                    rate = np.exp(log_rate)
                    yield first, rows, rate / rate.sum(axis=1, keepdims=True)

        return self.drawn.derived(blocks())

    def death_draws(self, exposure: pd.DataFrame | None = None) -> xr.DataArray:
        """The deaths that would be counted, on (draw, series, age, year); NaN where the exposure is unknown.

        `exposure` is a table as for `sum`. Counts are Poisson around each draw's rates, unless the model has a law
        of its own. A population's total is drawn first and then split, so its causes add up to it.
        """
        return self.grid.label(self.drawn_deaths(exposure).view(), ["draw"])

    def drawn_deaths(self, exposure: pd.DataFrame | None = None) -> Draws:
        """What `death_draws` labels."""
        known = known_exposure(self.data, self.grid, exposure)
        if np.isnan(known).all():
            raise MortgpError("Deaths need exposures, and these data hold rates only. Give exposure=.")
        rng = np.random.default_rng([self.seed, _DEATHS])
        return draw_deaths(self.drawn, known, self.grid, self._prediction.dispersion, rng)

    def deaths(self, exposure: pd.DataFrame | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The mean, standard deviation and central band of `death_draws`: a row a series, age and year."""
        return band_table(self.grid, "deaths", self.drawn_deaths(exposure).by_series(), level)

    def improvement_draws(self, *, span: int = 1) -> xr.DataArray:
        """The yearly fall of the true rate, `1 - (m(t) / m(t - span))^(1 / span)`, on (draw, series, age, year).

        With a span of one year this is eq. 18 of Huynh and Ludkovski (2021), taken draw by draw.
        """
        grid = self._after(span)
        blocks = ((first, EVERY, _improvement(log_rate, span)) for first, log_rate in self.drawn.by_draws())
        return grid.label(self.drawn.derived(blocks, grid.shape).view(), ["draw"])

    def improvement(self, *, span: int = 1, level: float = 0.95) -> pd.DataFrame:
        """The mean, standard deviation and central band of `improvement_draws`: a row a series, age and year."""
        grid = self._after(span)
        by_series = in_threads(lambda series: _improvement(series, span), self.drawn.by_series())
        return band_table(grid, "improvement", by_series, level)

    def _after(self, span: int) -> Grid:
        if len(self.grid.years) < 2:
            raise MortgpError("Improvement factors need two years at least. Forecast further.")
        require_whole("span", span, 1, len(self.grid.years) - 1)
        return replace(self.grid, years=self.grid.years[span:])

    def save(self, path: PathLike, *, precision: str = "float64") -> None:
        """Store the draws, the moments and the data in one NetCDF file. `float32` rounds the draws, and halves it."""
        require_precision(precision)
        moments = xr.Dataset({name: getattr(self, name) for name in MOMENTS})
        record = {"model": self.model, "seed": self.seed, "horizon": self.horizon, "gaussian": self.gaussian}
        record["coherent"], law = self._prediction.coherent, self._prediction.dispersion
        StoredForecast(self.data, moments, self.drawn, law, self._course, record).save(path, precision)

    @classmethod
    def load(cls, path: PathLike) -> "Forecast":
        """Open what `save` stored."""
        return cls.load_with(path, None)

    @classmethod
    def load_with(cls, path: PathLike, scratch: Path | None) -> "Forecast":
        """`load`, with a folder for the copy of draws that were made in pieces."""
        stored = StoredForecast.load(path, scratch)
        record, draws, law = dict(stored.record), stored.draws, stored.dispersion
        mean, sd, noise = (stored.moments[name].to_numpy() for name in MOMENTS)
        gaussian, coherent = record.pop("gaussian"), record.pop("coherent", None)
        prediction = Prediction(lambda n, rng: draws.view(), noise, mean, sd, gaussian, law, coherent)
        loaded = cls(stored.data, prediction, draws=draws, **record)
        loaded._course = stored.course
        return loaded


def _improvement(log_rate: np.ndarray, span: int) -> np.ndarray:
    values = log_rate[..., span:] - log_rate[..., :-span]
    values /= span
    return np.negative(np.expm1(values, out=values), out=values)
