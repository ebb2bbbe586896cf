"""The words in which tables name their columns, sexes, years and totals."""

import re
from functools import lru_cache

from mortgp.data.age_labels import unaccented
from mortgp.data.grid import TOTALS

_COLUMNS = {
    "age": "ages, age group, age groups, agegroup, agegrp, age band, age class, age years, age in years, age name, "
    "age at death, age at time of death, attained age, alter, altersgruppe, altersgruppen, altersjahre, edad, "
    "leeftijd, eta, idade, alder, 年齢, 年齢階級",
    "age_width": "age width, agewidth",
    "year": "years, yr, calendar year, year of death, period, time, time period, ref date, jahr, annee, ano, jaar, "
    "anno, ar, 年, 年次",
    "sex": "sexes, gender, geschlecht, sexe, sexo, geslacht",
    "country": "countries, country name, country code, nation, geo, pays, pais",
    "cause": "causes, cause of death, causes of death, cause name, cod, todesursache, todesursachen, causa",
    "deaths": "death, death count, death counts, number of deaths, no of deaths, dx, dxt, gestorbene, "
    "sterbefalle, deces, defunciones, overledenen, morti, obitos, 死亡数",
    "exposure": "exposures, exposure to risk, exposed to risk, central exposure, policies exposed, "
    "pyears, pyrs, midyear pop, "
    "person years, personyears, ext, "
    "population, pop, mid year population, bevolkerung, poblacion, bevolking, popolazione, populacao, 人口",
    "rate": "rates, death rate, death rates, mortality rate, mortality rates, crude rate, central death rate, "
    "mx, m x, nmx, sterberate, 死亡率",
    "probability": "qx, q x, nqx, death probability, probability of death, probability of dying, "
    "sterbewahrscheinlichkeit",
}
_SEXES = {
    "female": "f, w, females, woman, women, weiblich, frauen, femme, femmes, feminin, feminino, fem, mujer, "
    "mujeres, mulheres, "
    "femmine, vrouwen, kvinnor, kvinner, kvinder, 女, 女性",
    "male": "m, males, man, men, mannlich, manner, homme, hommes, masculin, masculino, masc, hombre, "
    "hombres, varones, homens, "
    "maschi, mannen, menn, mænd, 男, 男性",
    "total": "t, b, both, both sexes, all, all sexes, persons, all persons, insgesamt, ensemble, totaal, totale, "
    "ambos sexos, male and female, males and females, totaal mannen en vrouwen, i alt, 総数",
}
_TOTALS = {
    *TOTALS,
    *("totals", "grand total", "subtotal", "sum", "all ages", "total all ages", "age total", "all years"),
    *("overall", "total deaths", "all deaths", "deaths total", "all causes of death"),
    *("insgesamt", "totaal", "totale", "todas las edades", "tous ages", "総数"),
}
_UNKNOWN = {
    *("unknown", "unk", "unknown age", "age unknown", "not stated", "age not stated", "ns", "unspecified"),
    *("unbekannt", "alter unbekannt", "no consta", "ign", "idade ignorada", "不詳"),
}
_STANDARDISED = re.compile(r"(?:age )?(?:standardi[sz]ed|adjusted)(?: rate)?")
_OPEN = {"y open", "open", "open ended", "open ended age class", "open age group"}
_PERSON_YEARS = re.compile(r"expos|person ?years|ext?$")
_AMOUNT = r"(?:(?:10{0,2} ?)?(?:k|thousand|million)|1(?: ?0+)+|000)s?"
_UNIT = re.compile(rf"(.*?) ?\bper ({_AMOUNT})\b[a-z ]*")
_SCALE = re.compile(rf"(.*?[^\d ]) (?:in |x ?)?({_AMOUNT})")
_DAY = {
    "january": r"(?:0?1|1st|1er|first) (?:of |de )?(?:jan|enero|gennaio)[a-z]*|jan(?:uary)? 0?1(?:st)?|01 01"
    r"|(?:start|beginning) of (?:the )?year",
    "december": r"31(?:st)? (?:of |de )?(?:de[cz]|dic)[a-z]*|dec(?:ember)? 31(?:st)?|31 12"
    r"|end of (?:the )?year|year end",
}
_COUNT_DAY = re.compile(
    rf"(.*?) (?:on |at |as of |as at |am |au |al |op )?(?:the )?(?:{'|'.join(_DAY.values())})"
)
_PEOPLE = r"(?:popul|bevolk|poblac|popol|folke?m|inhabit|resident)"
_BETWEEN = r"(?: [a-z]+){0,8}"
_YEAR = re.compile(r"(?i)(?:x|y|yr|year)?[ _]?(\d{4})(?:[.,]0+|年| ?\*+| ?\(p\))?(?P<side>[-+]?)")
_LAST_DAY = re.compile(r"31[./]12[./](\d{4})|(\d{4})-12-31(?: 00:00:00)?")
PERIOD = re.compile(r"(?i)x?\d{4}\s*(?:[-./\u2013]|to)\s*\d{2,4}")


def by_synonym(words: dict[str, str]) -> dict[str, str]:
    return {word: name for name, others in words.items() for word in (name, *others.split(", "))}


_COLUMN_OF, _SEX_OF = by_synonym(_COLUMNS), by_synonym(_SEXES)


@lru_cache(maxsize=4096)
def plain(text: str) -> str:
    """Lower-case words with no accents or punctuation."""
    return " ".join(re.findall(r"[^\W_]+", unaccented(text)))


def column_of(header: str) -> str | None:
    """The standard column that a header stands for. `Deaths per 1,000` is a rate."""
    text = plain(header)
    if match := _UNIT.fullmatch(text):
        return {"deaths": "rate", "rate": "rate", "probability": "probability"}.get(
            _COLUMN_OF.get(match[1], "")
        )
    for qualified in (_SCALE, _COUNT_DAY):
        if (match := qualified.fullmatch(text)) and column_of(match[1]) in ("deaths", "exposure"):
            return column_of(match[1])
    return None if "%" in header else _COLUMN_OF.get(text)


def scale_of(header: str) -> float | None:
    """What one stands for under a header such as `Population (thousands)`."""
    match = _SCALE.fullmatch(plain(header))
    return _amount(match[2]) if match and _amount(match[2]) >= 100 else None


def _amount(text: str) -> float:
    digits = re.sub(r"\D", "", text)
    return float(int(digits or 1) or 1000) * (
        1e6 if "million" in text else 1e3 if re.search("k|thousand", text) else 1
    )


def count_day(text: str) -> str | None:
    """`january` or `december`, if a title or a header says that people were counted at the turn of the year."""
    words = plain(re.sub(r"(?<=[a-z])(?=\d)|(?<=\d)(?=[A-Z])|(?<=[a-z])(?=[A-Z])", " ", text))
    if re.search(
        r"average|mean|mid ?year|durchschnitt|moyenne|expos|\bjun[ei]\b|\bjul[yi]\b|boundar|ended|ending",
        words,
    ):
        return None
    if all(re.search(rf"\b(?:{said})\b", words) for said in _DAY.values()):
        return None
    # The day must stand with the people. With a year after it, it dates the file as often as the count.
    days = [
        day
        for day, said in _DAY.items()
        if re.search(
            rf"{_PEOPLE}\w*{_BETWEEN} (?:{said})\b(?! \d{{2,4}}\b(?! \d{{4}}))|\b(?:{said}) {_PEOPLE}", words
        )
    ]
    return "january" if re.search(r"\bpjan", words) else days[0] if len(days) == 1 else None


def names_causes(header: str) -> bool:
    """Whether a header speaks of causes of death, in any words."""
    return column_of(header) == "cause" or bool(
        re.search(r"\bcaus[ae]|\bicd|disease|diagnos|ursache|死因", plain(header))
    )


def part_of_year(header: str) -> str | None:
    """`week`, `month` or `quarter`, if that is what a column is headed."""
    match = re.fullmatch(r"(?:iso |calendar |nr )?(week|month|quarter)(?: number| no)?", plain(header))
    return match[1] if match else None


def counts_heads(header: str) -> bool:
    """Whether a column of exposures is headed as a population, and not as person-years."""
    return column_of(header) == "exposure" and not _PERSON_YEARS.search(plain(header))


def year_of(label: str) -> tuple[int, str] | None:
    """The year; and `-` or `+` for a count before or after a change of territory, or `end` for its last day."""
    if match := _LAST_DAY.fullmatch(label):
        return int(match[1] or match[2]), "end"
    match = _YEAR.fullmatch(label)
    return (int(match[1]), match["side"]) if match else None


def unit_of(header: str) -> float | None:
    """The person-years that a header such as `Rate per 100,000` states."""
    match = _UNIT.fullmatch(plain(header))
    return _amount(match[2]) if match else 100.0 if "%" in header else 1000.0 if "\u2030" in header else None


def sex_of(label: str) -> str | None:
    return _SEX_OF.get(plain(label))


def is_total(label: str) -> bool:
    return plain(label) in _TOTALS


def sums_ages(label: str) -> bool:
    """Whether an age's label stands for all of them."""
    text = plain(label).removeprefix("age at time of death ")
    others = " ".join(word for word in text.split() if _COLUMN_OF.get(word) != "age")
    return is_total(text) or others in (*_TOTALS, "i alt") or bool(_STANDARDISED.fullmatch(text))


def is_open(label: str) -> bool:
    """Whether an age's label stands for all those above the others."""
    return plain(label) in _OPEN


def is_unknown(label: str) -> bool:
    return plain(label) in _UNKNOWN
