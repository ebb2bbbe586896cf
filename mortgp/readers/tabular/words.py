"""The words in which tables name their columns, sexes, years and totals."""

import re

from mortgp.data.age_labels import unaccented
from mortgp.data.grid import TOTALS

_COLUMNS = {
    "age": "ages, age group, age groups, agegroup, age band, age class, age years, age in years, alter, "
    "altersgruppe, altersgruppen, edad, leeftijd",
    "age_width": "age width, agewidth",
    "year": "years, yr, calendar year, year of death, period, time, time period, jahr, annee, ano, jaar",
    "sex": "sexes, gender, geschlecht, sexe, sexo, geslacht",
    "country": "countries, country name, country code, nation, geo, pays, pais",
    "cause": "causes, cause of death, causes of death, cause name, cod, todesursache, todesursachen, causa",
    "deaths": "death, death count, death counts, number of deaths, no of deaths, dx, gestorbene, "
    "sterbefalle, deces, defunciones",
    "exposure": "exposures, exposure to risk, exposed to risk, person years, personyears, population, pop, "
    "mid year population, bevolkerung, poblacion",
    "rate": "rates, death rate, death rates, mortality rate, mortality rates, crude rate, mx, sterberate",
}
_SEXES = {
    "female": "f, w, females, woman, women, weiblich, frauen, femme, femmes, mujeres, vrouwen",
    "male": "m, males, man, men, mannlich, manner, homme, hommes, hombres, mannen",
    "total": "t, b, both, both sexes, all, all sexes, persons, all persons, insgesamt, ensemble, totaal",
}
_TOTALS = {
    *TOTALS,
    "totals",
    "grand total",
    "subtotal",
    "sum",
    "all ages",
    "all years",
    "insgesamt",
    "totaal",
}
_UNKNOWN = {
    "unknown",
    "unk",
    "unknown age",
    "age unknown",
    "not stated",
    "ns",
    "unbekannt",
    "alter unbekannt",
}
_UNIT = re.compile(r"(.*?) ?\bper (100|1 ?000|10 ?000|100 ?000|1 ?000 ?000|100k|thousand|million)\b[a-z ]*")
_NAMED_UNITS = {"100k": "100000", "thousand": "1000", "million": "1000000"}
YEAR = re.compile(r"(?i)(?:x|y|yr|year)?[ _]?(\d{4})(?:[.,]0+)?")


def by_synonym(words: dict[str, str]) -> dict[str, str]:
    return {word: name for name, others in words.items() for word in (name, *others.split(", "))}


_COLUMN_OF, _SEX_OF = by_synonym(_COLUMNS), by_synonym(_SEXES)


def plain(text: str) -> str:
    """Lower-case words with no accents or punctuation."""
    return " ".join(re.findall(r"[^\W_]+", unaccented(text)))


def column_of(header: str) -> str | None:
    """The standard column that a header stands for. `Deaths per 1,000` is a rate."""
    if match := _UNIT.fullmatch(plain(header)):
        return "rate" if _COLUMN_OF.get(match[1]) in ("rate", "deaths") else None
    return None if "%" in header else _COLUMN_OF.get(plain(header))


def unit_of(header: str) -> float | None:
    """The person-years that a header such as `Rate per 100,000` states."""
    match = _UNIT.fullmatch(plain(header))
    return float(_NAMED_UNITS.get(match[2], match[2]).replace(" ", "")) if match else None


def sex_of(label: str) -> str | None:
    return _SEX_OF.get(plain(label))


def is_total(label: str) -> bool:
    return plain(label) in _TOTALS


def is_unknown(label: str) -> bool:
    return plain(label) in _UNKNOWN
