"""A user's module. The tests copy it out as `mine.py`."""

import os
import time
from pathlib import Path

import numpy as np
import xarray as xr

import mortgp as mg
from mortgp.forecast import Estimate, Prediction, Section

STEP = 0.0


class Last(mg.Model):
    """The last log rate, moved by `shift`."""

    name = "last"
    shift: float = 0.0
    mishap: str | None = None

    def fit_group(self, data, context):
        with Path(os.environ["FITS"]).open("a") as file:
            print(os.getpid(), file=file)
        if self.mishap == "slow":
            context.checkpoint_dir.mkdir(parents=True, exist_ok=True)
            (context.checkpoint_dir / "0123abcd.ckpt").touch()
            while Path(os.environ["FITS"]).with_name("wait").exists():
                time.sleep(0.05)
        if self.mishap == "memory":
            import torch

            torch.empty(2**60, dtype=torch.uint8)
        if self.mishap == "bug":
            raise ZeroDivisionError("my own")
        return Estimate(xr.Dataset(), notices=(f"Trainer: {dict(context.trainer)}",))

    def predict_group(self, data, estimate, horizon):
        past = data.log_rate.to_numpy()
        mean = np.concatenate([past, past[..., [-1] * horizon] + self.shift + STEP], axis=2)
        sd = np.full(mean.shape, 0.1)
        return Prediction(lambda n, rng: mean + 0.1 * rng.standard_normal((n, 1, 1, 1)), sd, mean, sd, True)

    def report_sections(self, fitted, forecast):
        table = forecast.to_frame().tail(1)[["year"]]
        return [Section("My <own> part", "Some words.", table=table, printed=True)]
