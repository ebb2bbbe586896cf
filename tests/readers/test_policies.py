"""Policy records: exposures against a hand calculation and a count of days, and the forms that files take."""

import datetime
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import mortgp as mg

PLAIN = """id,sex,birth,entry,exit,death,amount
A,male,1950-07-01,2015-03-01,,2020-09-30,1200.5
B,male,1950-01-01,2020-02-01,2020-02-29,,500
C,female,1952-02-29,2010-01-01,,,3000
"""


@pytest.fixture
def read(tmp_path):
    def read(text, period=(2019, 2020), **options):
        (tmp_path / "p.csv").write_text(text, encoding="utf-8")
        return mg.read_policies(tmp_path / "p.csv", period=period, **options)

    return read


def cells(data, values):
    frame = data.grid.frame({"x": np.asarray(values)})
    return {(row.sex, row.age, row.year): row.x for row in frame.itertuples() if row.x > 0}


def test_exposures_by_hand(read):
    data = read(PLAIN)
    assert cells(data, data.exposure) == pytest.approx(
        {
            ("male", 68, 2019): 181 / 365,
            ("male", 69, 2019): 184 / 365,
            ("male", 69, 2020): 182 / 366,
            ("male", 70, 2020): (92 + 29) / 366,
            ("female", 66, 2019): 59 / 365,
            ("female", 67, 2019): 306 / 365,
            ("female", 67, 2020): 59 / 366,
            ("female", 68, 2020): 307 / 366,
        }
    )
    assert cells(data, data.deaths) == {("male", 70, 2020): 1}
    assert cells(data, data.amounts.deaths) == {("male", 70, 2020): 1200.5}
    assert cells(data, data.amounts.exposure)["male", 70, 2020] == pytest.approx(
        (92 * 1200.5 + 29 * 500) / 366
    )


def test_exposures_equal_a_count_of_days():
    _, records = mg.simulate_scheme(60, seed=3)
    first, last = datetime.date(2016, 4, 6), datetime.date(2021, 4, 5)
    data, exposure, deaths = mg.read_policies(records, period=[first, last]), Counter(), Counter()
    for life in records.itertuples():
        born, died = life.birth.date(), None if pd.isna(life.death) else life.death.date()
        for day in pd.date_range(max(first, life.entry.date()), min(last, died or last)).date:
            age = day.year - born.year - ((day.month, day.day) < (born.month, born.day))
            exposure[life.sex, age, day.year] += 1 / (366 if day.year % 4 == 0 else 365)
            deaths[life.sex, age, day.year] += day == died
    assert cells(data, data.exposure) == pytest.approx(exposure)
    assert cells(data, data.deaths) == +deaths != {}


FORMS = {
    "a title, synonyms, semicolons and a total": """Members at year end

Member No;Gender;Date of birth;Date of entry;Date of leaving;Date of death;Annual pension
A;M;01.07.1950;01.03.2015;;30.09.2020;1.200,50
B;M;01.01.1950;01.02.2020;29.02.2020;;500,00
C;F;29.02.1952;01.01.2010;;;3.000,00
Total;;;;;;4.700,50
""",
    "a status, and the month first": """id,sex,dob,entry,exit,status,pension
A,m,7/1/1950,3/1/2015,9/30/2020,Died,"$1,200.50"
B,m,1/1/1950,2/1/2020,2/29/2020,Transferred,$500
C,f,2/29/1952,1/1/2010,12/31/9999,In force,"$3,000"
""",
    "a flag, and named months": """sex,birth,entry,exit,dead,amount
male,1 Jul 1950,1 March 2015,30-Sep-2020,1,1200.5
male,1 Jan 1950,1 February 2020,29-Feb-2020,0,500
female,29 Feb 1952,1 January 2010,31-Dec-2020,0,3000
""",
    "one life in two records": PLAIN.replace(
        ",,,3000", ",2019-05-31,,3000\nC,female,1952-02-29,2019-06-01,,,3000"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_give_the_same(read, form, tmp_path):
    plain, other = read(PLAIN), read(FORMS[form])
    again = mg.read_policies(mg.read_book(tmp_path / "p.csv"), period=[2019, 2020])
    for data in (other, again):
        pd.testing.assert_frame_equal(data.to_frame(), plain.to_frame())
        np.testing.assert_allclose(data.amounts.exposure, plain.amounts.exposure)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1950-07-01", "01/07/1950", "dmy or mdy"),
        ("1950-07-01", "13/07/50", "century"),
        ("1950-07-01", "18445", "bare number"),
        ("1952-02-29", "1953-02-29", "does not exist"),
        ("2020-09-30", "2014-09-30", "death is before the entry"),
        ("B,male", "A,male", "id A is in lines 2"),
        ("B,male", "B,1", "sex is not female or male"),
        (",500", ",-500", "negative"),
        ("exit", "gone", "'gone' holds dates"),
        ("2015-03-01", "", "entry is empty"),
    ],
)
def test_what_could_be_misread_is_refused(read, old, new, message):
    with pytest.raises(mg.MortgpError, match=message):
        read(PLAIN.replace(old, new))


def test_what_is_left_out_is_said(read):
    assert "Deaths after the period, not counted: 1." in read(PLAIN, [2019, 2019]).provenance.notices
    assert "no experience by amounts" in read(PLAIN.replace("1200.5", "0")).provenance.notices[0]
    _, records = mg.simulate_scheme(1000)
    assert (
        "No death is recorded after 2024-12"
        in mg.read_policies(records, period=[2015, 2026]).provenance.notices[0]
    )
