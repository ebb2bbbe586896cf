"""The raw files of the WHO Mortality Database, and where they are."""

from collections.abc import Sequence

from mortgp.errors import unknown

URL = "https://cdn.who.int/media/docs/default-source/world-health-data-platform/mortality-raw-data/"
FILES = (
    "mort_country_codes.zip",
    "mort_pop.zip",
    "morticd07.zip",
    "morticd08.zip",
    "morticd09.zip",
    *(f"morticd10_part{part}.zip" for part in range(1, 7)),
    "morticd10_add.zip",
)
TERMS = "WHO allows non-commercial use, with a credit and a disclaimer, which reports carry."


def addresses(files: Sequence[str], url: str) -> dict[str, str]:
    """The name under which each file is kept, and its address."""
    if stray := [name for name in files if name not in FILES]:
        raise unknown("WHO file", stray[0], FILES)
    return {name: url + name for name in files}
