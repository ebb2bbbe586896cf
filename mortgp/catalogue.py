"""Where the class of each model's name is. Reading this imports none of them, and no library."""

import sys
from functools import cache
from importlib.metadata import entry_points

from mortgp.errors import log

ENTRY_POINTS = "mortgp.models"
BUILT_IN = {
    "apc": "mortgp.models.classical.apc:APC",
    "cbd": "mortgp.models.classical.cbd:CBD",
    "coda": "mortgp.models.classical.coda:CoDa",
    "lee_carter": "mortgp.models.classical.lee_carter:LeeCarter",
    "li_lee": "mortgp.models.classical.li_lee:LiLee",
    "m7": "mortgp.models.classical.m7:M7",
    "mlr": "mortgp.models.classical.mlr:MLR",
    "nested_li_lee": "mortgp.models.classical.nested_li_lee:NestedLiLee",
    "plat": "mortgp.models.classical.plat:Plat",
    "poisson_lc": "mortgp.models.classical.poisson_lc:PoissonLC",
    "product_ratio": "mortgp.models.classical.product_ratio:ProductRatio",
    "random_walk": "mortgp.models.classical.random_walk:RandomWalk",
    "renshaw_haberman": "mortgp.models.classical.renshaw_haberman:RenshawHaberman",
    "dmp_ap": "mortgp.models.dmp.dmp_ap:DmpAP",
    "dmp_lc": "mortgp.models.dmp.dmp_lc:DmpLC",
    "deep_icm": "mortgp.models.gp.deep_icm:DeepICM",
    "full_rank": "mortgp.models.gp.full_rank:FullRank",
    "icm": "mortgp.models.gp.icm:ICM",
    "lmc": "mortgp.models.gp.lmc:LMC",
    "multilevel_icm": "mortgp.models.gp.multilevel_icm:MultilevelICM",
    "slfm": "mortgp.models.gp.slfm:SLFM",
    "sogp": "mortgp.models.gp.sogp:SOGP",
    "structural": "mortgp.models.structural.model:Structural",
    "deep": "mortgp.models.deep.model:Deep",
    "gp": "mortgp.gp.model:GP",
    "stack": "mortgp.models.stack:Stack",
    "reconciled": "mortgp.models.reconciled:Reconciled",
    "adapt": "mortgp.models.tensor.adapt:ADAPT",
    "cpd": "mortgp.models.tensor.cpd:CPD",
}


def installed() -> dict[str, list[str]]:
    """The `module:Class` that packages declare under each name. None of them is imported."""
    return _declared(tuple(sys.path))


@cache
def _declared(path: tuple[str, ...]) -> dict[str, list[str]]:
    """Read anew only when `sys.path` has changed."""
    found: dict[str, set[str]] = {}
    for point in entry_points(group=ENTRY_POINTS):
        if point.name in BUILT_IN:
            log.warning(f"The installed model {point.value} is left out: {point.name} names a built-in one.")
        else:
            found.setdefault(point.name, set()).add(f"{point.module}:{point.attr or ''}")
    return {name: sorted(targets) for name, targets in found.items()}
