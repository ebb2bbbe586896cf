import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[2]

LIGHT = """
import contextlib, sys
from mortgp.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert not {"numpy", "pandas", "pydantic"} & set(sys.modules)
assert main(["data=hcd_cancer", "data.root=nowhere"]) == 1
assert not {"torch", "lightning", "gpytorch", "pyro", "matplotlib"} & set(sys.modules)
import mortgp as mg
mg.backtest(mg.models.LeeCarter(), mg.simulate(countries="SIM_EAST"), origins=[2015], horizon=1, workers=None)
assert not {"torch", "lightning", "gpytorch", "pyro", "pytest"} & set(sys.modules)
"""


def test_help_a_data_error_and_a_classical_fit_load_no_heavy_library(tmp_path):
    run = subprocess.run([sys.executable, "-c", LIGHT], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "hcd_cancer" in run.stdout
    assert not list(tmp_path.iterdir())


def test_the_wheel_holds_the_configs_and_the_template(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    configs = {f"mortgp/{path.relative_to(ROOT).as_posix()}" for path in ROOT.glob("conf/**/*.yaml")}
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    assert {"mortgp/conf/config.yaml", "mortgp/report/templates/forecast.html", *configs} <= names
