"""Eurostat's `geo`, in which countries stand beside their regions and their unions."""

import re
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from mortgp.errors import listing
from mortgp.readers.tabular.keys import SIDE, mapped, only

# Eurostat's code and name, and the label that `read_who` gives too: HMD's code, or else WHO's name.
_COUNTRIES = (
    "AD:Andorra; AL:Albania; AM:Armenia; AT:Austria:AUT; AZ:Azerbaijan; BA:Bosnia and Herzegovina; BE:Belgium:BEL; "
    "BG:Bulgaria:BGR; BY:Belarus:BLR; CH:Switzerland:CHE; CY:Cyprus; CZ:Czechia:CZE; DE:Germany:DEUTNP; "
    "DK:Denmark:DNK; EE:Estonia:EST; EL:Greece:GRC; ES:Spain:ESP; FI:Finland:FIN; FR:France:FRATNP; GE:Georgia; "
    "HR:Croatia:HRV; HU:Hungary:HUN; IE:Ireland:IRL; IS:Iceland:ISL; IT:Italy:ITA; LI:Liechtenstein; "
    "LT:Lithuania:LTU; LU:Luxembourg:LUX; LV:Latvia:LVA; MC:Monaco; MD:Moldova:Republic of Moldova; ME:Montenegro; "
    "MK:North Macedonia; MT:Malta; NL:Netherlands:NLD; NO:Norway:NOR; PL:Poland:POL; PT:Portugal:PRT; RO:Romania; "
    "RS:Serbia; RU:Russia:RUS; SE:Sweden:SWE; SI:Slovenia:SVN; SK:Slovakia:SVK; SM:San Marino; TR:Türkiye:Turkey; "
    "UA:Ukraine:UKR; UK:United Kingdom:GBR_NP; XK:Kosovo"
)
_ENTRIES = [entry.split(":") for entry in _COUNTRIES.split("; ")]
_LABELS = {entry[0]: entry[-1] for entry in _ENTRIES}
_CODES = {name.casefold(): entry[0] for entry in _ENTRIES for name in entry} | {
    "fra": "FR", "deu": "DE", "gbr": "UK", "gb": "UK", "gr": "EL", "kosovo*": "XK",
    "germany (until 1990 former territory of the frg)": "DE", "germany including former gdr": "DE_TOT",
    "metropolitan france": "FX", "france (metropolitan)": "FX",
}  # fmt: skip
_VARIANTS = {"FX": "FR", "DE_TOT": "DE"}
_UNION = re.compile(r"(?i)(?:EU|EA|EEA)(?:\d.*)?|EFTA|euro(?:pean| area).*")
_NO_REGION = re.compile(r"(?i)[A-Z]{2}(?:X+|Z+)|not regionalised.*|extra-regio.*")
_REUNIFIED = 1991


def code_of(place: str) -> str:
    """Eurostat's code for a country, however it is given. Any other place stays as it is."""
    return _CODES.get(place.casefold(), place)


def label_of(place: str) -> str:
    return _LABELS.get(code_of(place), code_of(place))


def level_of(place: str) -> int:
    """The level in the NUTS of a region, or of a pattern for regions; 0 for any other place."""
    return len(place) - 2 if _is_region(code_of(place).upper().replace("?", "1")) else 0


def matches(asked: str, offered: Collection[str]) -> list[str]:
    """The places of a file that a name means. In `SE??`, each `?` is one character of a region's code."""
    if "?" not in asked:
        return [place for place in offered if code_of(place).casefold() == code_of(asked).casefold()]
    return [place for place in offered if _is_region(place) and fnmatchcase(place, asked.upper())]


def countries_among(offered: Collection[str]) -> list[str]:
    """The places to read if none is named: the single countries, or all in a file that has none."""
    return sorted(place for place in offered if code_of(place) in _LABELS) or sorted(offered)


def unplaced(chosen: Sequence[str], offered: Collection[str]) -> list[str]:
    """The codes for an unknown region, at the level and in the countries of the chosen regions."""
    levels = {(place[:2], len(place)) for place in chosen if _is_region(place)}
    return sorted(x for x in {*offered} - {*chosen} if _NO_REGION.fullmatch(x) and (x[:2], len(x)) in levels)


def on_one_territory(frame: pd.DataFrame, file: str, notices: list[str]) -> pd.DataFrame:
    """Eurostat's Germany is the West alone before 1991, so neither a series nor a year's exposure may cross it."""
    german = mapped(frame["country"], lambda place: code_of(place) == "DE", bool)
    year = frame["year"].to_numpy()
    if "exposure" in frame:
        opens = german & (year == _REUNIFIED)
        return frame.assign(**{SIDE: np.where(opens, "+", "")}) if SIDE in frame and opens.any() else frame
    if (west := german & (year < _REUNIFIED)).any():
        notices.append(
            f"In {file}, DE is West Germany before {_REUNIFIED}, and those years were left out. For all of Germany "
            "in them, choose DE_TOT."
        )
    return only(frame, ~west)


def overlap_notices(places: Sequence[str], file: str) -> list[str]:
    codes = {code_of(place): place for place in places}
    wholes = [
        place
        for code, place in codes.items()
        if (_UNION.fullmatch(code) and len(codes) > 1)
        or any(other != code and _holds(code, other) for other in codes)
    ]
    if not wholes:
        return []
    return [
        f"In {file}, {listing(wholes, 6)} may hold other selected places, and a sum over countries would count "
        "those twice. Choose `countries` that do not overlap."
    ]


def _is_region(code: str) -> bool:
    return (
        bool(re.fullmatch(r"[A-Z]{2}[A-Z\d]{1,3}", code))
        and code[:2] in _LABELS
        and not (_NO_REGION.fullmatch(code) or _UNION.fullmatch(code))
    )


def _holds(whole: str, part: str) -> bool:
    whole = _VARIANTS.get(whole, whole)
    return _VARIANTS.get(part, part) == whole or (_is_region(part) and part.startswith(whole))
