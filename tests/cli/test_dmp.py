"""A Bayesian model of counts, from the command."""

import json
from pathlib import Path

import pandas as pd
import xarray as xr

SMALL = ("model=dmp_ap", "data.countries=SIM_EAST", "data.sexes=male", "data.years=[2009,2016]", "horizon=1")


def test_the_run_folder(command):
    rows = "".join(f"SIM_EAST,male,{age},2017,100000\n" for age in range(50, 85, 5))
    Path("future.csv").write_text("country,sex,age,year,exposure\n" + rows)
    result = command(*SMALL, "model.inference=laplace", "task.exposure=future.csv", "draws=100", "out=run")
    assert result.status == 0, result.err
    scalars = json.loads(Path("run/fit.json").read_text())["parameters"]
    with xr.open_dataset("run/posterior.nc", group="posterior") as posterior:
        for name in ("phi", "nu0", "sigma_delta", "sigma_pi", "sigma_zeta", "sigma_lambda"):
            assert posterior[name].dims == ("chain", "draw") and scalars[name] == posterior[name].mean()
    deaths, rates = (pd.read_csv(f"run/{x}.csv").query("year == 2017") for x in ("deaths", "forecast"))
    assert (deaths["deaths"] / rates["rate"] / 1e5).between(0.9, 1.1).all()
    assert len(pd.read_csv("run/shares.csv")) == 5 * 7 * 9
    assert "Posterior-predictive checks" in Path("run/report.html").read_text()


def test_the_report_gives_every_parameters_r_hat(command):
    result = command(*SMALL, "model.chains=2", "model.warmup=10", "model.samples=10", "draws=20", "out=run")
    assert result.status == 0, result.err
    each = json.loads(Path("run/fit.json").read_text())["diagnostics"]["by_parameter"]
    assert {"phi", "delta", "pi", "varphi", "zeta", "lambda"} <= set(each)
    page = Path("run/report.html").read_text(encoding="utf-8")
    for name, found in each.items():
        assert f"<td>{name}</td><td>{found['r_hat']:.3f}</td>" in page
    assert f"largest R-hat {max(found['r_hat'] for found in each.values()):.3f}" in result.out


def test_a_bad_exposure_file_is_refused_before_the_fit(command):
    Path("future.csv").write_text("age,year\n50,2017\n")
    for path, message in (("future.csv", "the columns"), ("absent.csv", "There is no file")):
        result = command(*SMALL, f"task.exposure={path}", "out=run")
        assert result.status != 0 and message in result.err and not Path("run").exists()
