"""The public names are those that docs/api.md lists: no promised one is lost, and none is exported unlisted."""

import importlib
import re
from pathlib import Path

import pytest

import mortgp as mg

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text()


def listed(heading):
    section = PAGE.split(f"## {heading}\n")[1].split("\n## ")[0]
    rows = (re.findall(r"`([\w.]+)`", line) for line in section.splitlines() if line.startswith("| `"))
    return {owner: set(names) for owner, *names in rows}


MODULES, CLASSES = listed("Modules"), listed("Classes")


@pytest.mark.parametrize("name", MODULES)
def test_a_module_exports_what_is_listed(name):
    module = importlib.import_module(name)
    assert set(getattr(module, "__all__", None) or dir(module)) == MODULES[name]
    assert all(hasattr(module, member) for member in MODULES[name])


def test_the_classes_have_the_members_listed():
    fitted = mg.models.RandomWalk().fit(mg.simulate(countries="SIM_EAST", sexes="male"))
    examples = {"MortalityData": fitted.data, "Model": fitted.model, "Forecast": fitted.forecast(1)}
    for name, members in CLASSES.items():
        module = next(module for module, names in MODULES.items() if name in names)
        owner = examples.get(name, getattr(importlib.import_module(module), name))
        assert members <= {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}, name
