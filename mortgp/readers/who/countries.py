"""WHO's countries, by number, by name, or by their code in the Human Mortality Database."""

from collections.abc import Mapping

from mortgp.errors import unknown

HMD_CODES = {
    2090: "CAN", 2120: "CHL", 2450: "USA", 3090: "HKG", 3150: "ISR", 3160: "JPN", 3325: "KOR", 4010: "AUT",
    4018: "BLR", 4020: "BEL", 4030: "BGR", 4038: "HRV", 4045: "CZE", 4050: "DNK", 4055: "EST", 4070: "FIN",
    4080: "FRATNP", 4085: "DEUTNP", 4140: "GRC", 4150: "HUN", 4160: "ISL", 4170: "IRL", 4180: "ITA",
    4186: "LVA", 4188: "LTU", 4190: "LUX", 4210: "NLD", 4220: "NOR", 4230: "POL", 4240: "PRT", 4272: "RUS",
    4274: "SVK", 4276: "SVN", 4280: "ESP", 4290: "SWE", 4300: "CHE", 4303: "UKR", 4308: "GBR_NP",
    4310: "GBRTENW", 4320: "GBR_NIR", 4330: "GBR_SCO", 5020: "AUS", 5150: "NZL_NP",
}  # fmt: skip
_ALIASES = {"FRA": 4080, "DEU": 4085, "GBR": 4308, "NZL": 5150, "Czechia": 4045, "United States": 2450}


def label(number: int, names: Mapping[int, str]) -> str:
    """The HMD code where there is one, so that sources can be joined; else WHO's name, else its number."""
    return HMD_CODES.get(number) or names.get(number, str(number))


def number_of(country: str, names: Mapping[int, str]) -> int:
    """WHO's number for a country, however it is given."""
    if country.isdecimal():
        return int(country)
    known = {name: number for table in (HMD_CODES, names) for number, name in table.items()} | _ALIASES
    for name, number in known.items():
        if name.casefold() == country.casefold():
            return number
    raise unknown(
        "WHO country" if names else "WHO country (names need mort_country_codes.zip)", country, known
    )
