"""WHO's cause lists, against themselves and against WHO's documentation."""

import re
from itertools import combinations

import pandas as pd
import pytest

from mortgp.data.causes import icd_codes
from mortgp.readers.who.lists import LISTS

TABLES = {"07A": 1, "07B": 2, "08A": 3, "08B": 4, "09A": 5, "09B": 5, "09N": 6, "09C": 7, "101": 8, "UE1": 10}


@pytest.fixture(scope="module")
def documented(real_data):
    """For each numbered table, its codes with the text of their second column."""
    text = (real_data / "who/documentation_2021.txt").read_text(encoding="utf-8").partition("Part2:")[2]
    tables = {}
    for number, body in re.findall(r"^Table (\d+)\.(.*?)(?=^Table |\Z)", text, re.MULTILINE | re.DOTALL):
        table, code = tables.setdefault(int(number), {}), None
        for line in re.findall(r"^\|.*", body, re.MULTILINE):
            first, second, title = [*(cell.strip() for cell in line.split("|")[1:]), ""][:3]
            first, second = (second, first) if number == "6" else (first, second)
            if re.fullmatch(r"[A-Z]*\d+x?", first):
                table[code := first.upper()] = second
            elif not first and title[:1].isupper() and (detail := re.match(r"\d{3,4}\+?(?![-,\d])", second)):
                table[code := detail[0]] = second
            elif not first and code:
                table[code] += f" {second}"
    return tables


def numbers(text):
    """The four-digit codes in `001-008, 155.0, E810`; external causes are apart from the rest."""
    found = set()
    for e, first, first_tenth, last, last_tenth in re.findall(
        r"(E?)(\d+)(?:\.(\d))?(?:-E?(\d+)(?:\.(\d))?)?", text
    ):
        end = last + (last_tenth or "9") if last else first + (first_tenth or "9")
        found |= {(e, number) for number in range(int(first + (first_tenth or "0")), int(end) + 1)}
    return found


@pytest.mark.parametrize("kind", TABLES)
def test_every_documented_code_is_known(documented, kind):
    causes, codes = LISTS[kind], documented[TABLES[kind]]
    assert len(codes) > 40
    assert codes.keys() - {causes.total, *causes.rows, *causes.scopes} == set()


@pytest.mark.parametrize(("kind", "tables"), [("07B", (1, 2)), ("08B", (3, 4)), ("09B", (5,)), ("09C", (7,))])
def test_rows_nest_as_their_documented_numbers_do(documented, kind, tables):
    rows, spans = LISTS[kind].rows, {}
    for code, text in (item for table in tables for item in documented[table].items()):
        if code in rows and text.strip() and not re.search("Re|part", text):
            spans[code] = numbers(re.sub(r"^(\d{3})(\d)$", r"\1.\2", text.partition("+")[2] or text))
    wrong = [
        (a, b)
        for a, b in combinations(spans, 2)
        if bool(spans[a] & spans[b]) != bool(rows[a] & rows[b])
        or (spans[a] < spans[b] and not rows[a] < rows[b])
        or (spans[b] < spans[a] and not rows[b] < rows[a])
    ]
    assert len(spans) > 80
    assert wrong == []


@pytest.mark.parametrize("kind", ["101", "UE1"])
def test_icd10_rows_hold_their_documented_ranges(documented, real_deaths, kind):
    causes = LISTS[kind]
    for code, text in documented[TABLES[kind]].items():
        if code != causes.total:
            held = causes.rows.get(code) or causes.scopes[code]
            ours = frozenset().union(*(causes.categories[name] for name in held))
            theirs = icd_codes(text.replace(" ", ""))
            assert (theirs - ours).isdisjoint(real_deaths.index), code
            assert code in causes.scopes or len(ours - theirs) <= 2, code  # codes that are new, or unused


@pytest.fixture(scope="module")
def real_deaths(real_data):
    """Recent deaths by three-character code, but for the diseases that the older lists could not know."""
    rows = pd.read_csv(real_data / "who/morticd10_part6.zip", usecols=["List", "Cause", "Deaths1"], dtype=str)
    rows = rows[(rows["List"] == "104") & ~rows["Cause"].str.match("AAA|U|B2[0-4]")]
    return rows["Deaths1"].astype(float).groupby(rows["Cause"].str[:3]).sum()


@pytest.mark.parametrize("kind", TABLES)
def test_sums_name_known_rows_and_the_ranges_leave_no_gap(real_deaths, kind):
    causes = LISTS[kind]
    assert frozenset().union(*causes.rows.values(), *causes.scopes.values()) == causes.categories.keys()
    covered = frozenset().union(*causes.categories.values())
    assert real_deaths[~real_deaths.index.isin(covered)].sum() < 0.001 * real_deaths.sum()
