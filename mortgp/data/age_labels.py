"""Age groups as people write them, and as spreadsheets mangle them."""

import html
import math
import re
import unicodedata

_AGE_FILLER = re.compile(
    r"^age at (?:time of )?death\W*|^[tx](?=\d)|-?jahrige?r?|[歳才]|^[\[(](?=.*[\])]$)(?![\d\s]+-[\d\s]+\)$)|[\])]$"
    r"|\b(?:age[ds]?|old|of|de|von)\b"
    r"|(?<![a-z])(?:years?|yrs?|y|jahren?|jahr|jaar|ans?|anos?|anni|anno|ar)(?![a-z])|[\s_]"
)
_AGE = re.compile(
    r"(?P<first>\d{1,3})(?:[.,]0+)?(?:(?:-|~|to|bis|a)(?P<last>\d{1,3})"
    r"|(?:tot|(?:-|to|bis)(?:<|under|unter))(?P<end>\d{1,3}))?"
    r"|(?:<|under|lessthan|lt|unter|moins|menos|menor|menores)(?P<below>\d{1,3})"
    r"|(?:>=|\u2265|ge)(?P<least>\d{1,3})"
    r"|(?P<open>\d{1,3})(?:\+|plus|(?:and|or|&)(?:over|older|above|more|up)|(?:und|oder)(?:mehr|alter)|(?:et|ou)plus"
    r"|o?mas|(?:e|ou)mais|e(?:piu|oltre)|ouder|eller(?:eldre|aldre|mer)|ogderover|以上)"
)
_MONTH = "(?:jan|feb|m[aä]r|mrz|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
DATE = re.compile(
    rf"(?i)\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}(?:[ T].*)?|\d\d?[-/. ]+{_MONTH}.*|{_MONTH}[-/. ]+\d+|[34]\d{{4}}"
)


def unaccented(text: str) -> str:
    """In lower case, with no accents."""
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))


def age_of(label: str) -> tuple[int, float] | None:
    """The first age and the width, NaN if open. `>85` is not read, since it may or may not hold 85."""
    text = re.sub("[\u2010-\u2015\u2212\u301c]", "-", unaccented(html.unescape(label)))
    text = re.sub(
        r"^\[(\d+), ?inf[\])]$", r"\1+", re.sub(r"^\[(\d+), ?(\d+)\)$", r"\1-<\2", text)
    )  # R's intervals
    match = _AGE.fullmatch(_AGE_FILLER.sub("", re.sub(r"\b(?:un|one)(?= (?:an|year))", "1", text)))
    if not match or re.search(r"\d[\s_]+\d", label):
        return None
    if start := match["least"] or match["open"]:
        return int(start), math.nan
    first = int(match["first"] or 0)
    end = int(match["below"] or match["end"] or int(match["last"] or first) + 1)
    return (first, end - first) if end > first else None
