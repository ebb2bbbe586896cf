"""HMD and HCD files that a spreadsheet has opened and saved give the same data."""

import datetime

import pytest

from mortgp import MortgpError, read_hcd, read_hmd
from tests.readers.saving import save, typed

FORMS = [("csv",), ("csv", ";", ",", "utf-8-sig"), ("csv", "\t", ".", "utf-16"), ("xlsx",)]
AGES = ["0", "1-4", "5-9", "10-14", "15-19", "20+"]
TITLE = "Utopia, Deaths (period 5x1), \tLast modified: 01 Jan 2020;  Methods Protocol: v6"


def hmd_lines(base):
    rows = (
        f"  {year}  {age}  {base + i}.25  {'.' if i == 4 else 2 * base + i}  {3 * base}.50"
        for year in (2000, 2001)
        for i, age in enumerate(AGES)
    )
    return [TITLE, "", "  Year  Age  Female  Male  Total", *rows]


def hmd_pair(root, form, cells):
    for kind, base in (("Deaths", 10), ("Exposures", 1000)):
        for folder in ("clean", "saved"):
            (root / folder).mkdir(exist_ok=True)
        (root / f"clean/AAA.{kind}_5x1.txt").write_text("\n".join(hmd_lines(base)))
        save(root / f"saved/AAA.{kind}_5x1.{form[0]}", map(cells, hmd_lines(base)), *form[1:])
    return read_hmd(root / "clean"), read_hmd(root / "saved")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("cells", [lambda line: [line], lambda line: ["", *map(typed, line.split())]])
def test_hmd_in_one_column_or_in_several(tmp_path, form, cells):
    clean, saved = hmd_pair(tmp_path, form, cells)
    assert saved.to_frame().equals(clean.to_frame())


@pytest.mark.parametrize("form", FORMS)
def test_hmd_age_groups_that_became_dates_are_restored(tmp_path, form):
    dates = {"1-4": datetime.date(2024, 1, 4), "5-9": "09-May", "10-14": "Oct-14"}
    clean, saved = hmd_pair(tmp_path, form, lambda line: [dates.get(c, typed(c)) for c in line.split()])
    assert saved.to_frame().equals(clean.to_frame())
    assert "had become dates" in saved.provenance.notices[0]


def test_an_hmd_value_that_became_a_date_is_refused(tmp_path):
    with pytest.raises(MortgpError, match="deaths is not a number in line 5"):
        hmd_pair(tmp_path, FORMS[1], lambda line: line.replace("11.25", "Nov-25").split())


def hcd_rows(kind):
    ages = [f"{kind}{age}" for age in (0, 1, *range(5, 85, 5), "85p")]
    causes = [[f"{code:03}"] for code in range(17)] if kind == "d" else [[]]
    value = {"d": lambda cause: "20.00" if cause == ["000"] else "1.25", "e": lambda _: "1234.50"}[kind]
    rows = [
        ["AAA", "2000", sex, "1", *cause, *[value(cause)] * len(ages)] for sex in "12" for cause in causes
    ]
    return [["country", "year", "sex", "agf", *["cause"] * (kind == "d"), *ages], *rows]


@pytest.mark.parametrize("form", FORMS)
def test_hcd(tmp_path, form):
    for folder in ("clean", "saved"):
        (tmp_path / folder).mkdir()
    for kind, name in (("d", "AAA_d_short_idr"), ("e", "AAA_e")):
        save(tmp_path / f"clean/{name}.csv", hcd_rows(kind))
        rows = [["A title"], [], *([typed(cell) for cell in row] for row in hcd_rows(kind))]
        save(tmp_path / f"saved/{name}.{form[0]}", rows, *form[1:])
    saved = read_hcd(tmp_path / f"saved/AAA_d_short_idr.{form[0]}")
    assert saved.to_frame().equals(read_hcd(tmp_path / "clean").to_frame())
    assert (saved.rate == 1.25 / 1234.5).all()
