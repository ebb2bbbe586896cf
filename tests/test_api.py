"""The public names are those that docs/api.md lists: no promised one is lost, and none is exported unlisted."""

import ast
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
    examples["Process"] = process = mg.models.GP().process(fitted.data)
    examples["Solver"] = process.conditioned().solver
    examples["Decomposition"] = mg.tensor.cpd([[1, 2], [3, 4]], 1)
    for name, members in CLASSES.items():
        module = next(module for module, names in MODULES.items() if name in names)
        owner = examples.get(name, getattr(importlib.import_module(module), name))
        assert members <= {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}, name


SCRIPTS = sorted((Path(__file__).parents[1] / "experiments").glob("*.py"))


def dotted(node, imported):
    """The full name of `mg.models.ICM` and its like; None for what does not start at an import."""
    if isinstance(node, ast.Attribute):
        return (owner := dotted(node.value, imported)) and f"{owner}.{node.attr}"
    return imported.get(node.id) if isinstance(node, ast.Name) else None


def is_public(name):
    owner, _, last = name.rpartition(".")
    if name in MODULES or last in MODULES.get(owner, ()) or name == "mortgp.__version__":
        return True
    # A member of a public class; those of classes with no row in the page are their libraries'.
    kind = owner.rpartition(".")[2]
    return (
        owner not in MODULES and kind[:1].isupper() and is_public(owner) and last in CLASSES.get(kind, {last})
    )


def internal_names(source):
    nodes, imported = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported |= {alias.asname or alias.name: prefix + alias.name for alias in node.names}
    used = {*imported.values(), *(dotted(node, imported) for node in nodes)}
    attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    unlisted = {name for name in used if name and name.split(".")[0] == "mortgp" and not is_public(name)}
    return unlisted | {name for name in attributes if re.match("_[a-z]", name)}


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_an_experiment_uses_only_public_names(script):
    assert not internal_names(script.read_text())


def test_internal_names_are_found_however_they_are_reached():
    source = "import mortgp as mg\nfrom mortgp.report.page import x\nmg.models.registry\nmg.models.ICM()._fit"
    assert internal_names(source) == {"mortgp.report.page.x", "mortgp.models.registry", "_fit"}
