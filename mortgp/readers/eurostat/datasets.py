"""Eurostat's datasets: what each holds, how a file shows which it is, and where to get it."""

import re
from collections.abc import Sequence
from pathlib import Path

from mortgp.errors import MortgpError, unknown

URL = "https://ec.europa.eu/eurostat/api/dissemination/sdmx/2.1/data/"
# Each in the order of preference.
ALL_CAUSES = ("demo_magec", "demo_r_magec", "demo_r_magec3")
BY_CAUSE = ("hlth_cd_aro", "hlth_cd_anr")  # from 2011, and up to 2010
RATES = ("demo_mlifetable", "hlth_cd_acdr2")
POPULATIONS = ("demo_pjan", "demo_r_d2jan", "demo_pjangroup", "demo_r_pjangroup", "demo_r_pjangrp3")
DEATHS = (*ALL_CAUSES, *BY_CAUSE, *RATES)
FILES = ("demo_magec", "demo_pjan")  # what is downloaded by default
TERMS = "Eurostat asks for a credit and a disclaimer, which reports carry."
_UNFIT = {
    r"demo_(?:r_)?mager": "by the age reached during the year, and not at the last birthday. Use demo_magec",
    r"hlth_cd_[ay]sdr\d?": "of standardised rates, which are of no age group. Use hlth_cd_aro or hlth_cd_acdr2",
    r"hlth_cd_y[a-z]+\d?": "of averages over three years. Use hlth_cd_aro or hlth_cd_acdr2",
}


def named_in(text: str) -> str | None:
    """The dataset in a file's name or a dataflow's, such as `estat_demo_pjan.tsv.gz` or `ESTAT:DEMO_PJAN(1.0)`."""
    found = re.search(rf"(?:{'|'.join((*DEATHS, *POPULATIONS, *_UNFIT))})(?![a-z0-9])", text.lower())
    return found[0] if found else None


def require_fit(dataset: str | None, holds: str) -> None:
    """Refuse a dataset that would give wrong rates as a table of deaths, or of exposures."""
    for pattern, fault in _UNFIT.items():
        if re.fullmatch(pattern, dataset or ""):
            raise MortgpError(f"Eurostat's {dataset} is {fault}.")
    if holds == "deaths" and dataset in POPULATIONS:
        raise MortgpError(
            f"Eurostat's {dataset} holds populations. Give it as `exposures`, beside demo_magec."
        )
    if holds == "exposure" and dataset in DEATHS:
        raise MortgpError(f"Eurostat's {dataset} holds no populations. For `exposures`, use demo_pjan.")


def addresses(datasets: Sequence[str], url: str = URL) -> dict[str, str]:
    """The name under which each dataset is kept, and its address."""
    if stray := [name for name in datasets if name not in (*DEATHS, *POPULATIONS)]:
        raise unknown("Eurostat dataset", stray[0], (*DEATHS, *POPULATIONS))
    return {f"estat_{name}.tsv.gz": f"{url}{name}?format=TSV&compressed=true" for name in datasets}


def how_to_fetch(datasets: Sequence[str], folder: Path) -> str:
    lines = [f"  {address}  as {name}" for name, address in addresses(datasets).items()]
    return "\n".join(
        [
            f"`mortgp task=download data=eurostat 'task.files=[{','.join(datasets)}]'` fetches what is needed, "
            f"with no registration. Or save in {folder}:",
            *lines,
        ]
    )


def credits(dataset: str | None) -> tuple[str, ...]:
    """Eurostat asks for the dataset's DOI, a word on any change, and a disclaimer."""
    source = f", {dataset}, https://doi.org/10.2908/{dataset.upper()}" if dataset else ""
    return (
        f"Source: Eurostat{source}.",
        "Eurostat's data were regrouped and turned into rates. Eurostat is not responsible for these changes, "
        "or for the results.",
    )
