"""Invented values in the layouts of the Society of Actuaries' table library."""

import numpy as np
import pandas as pd
import pytest

from mortgp.demography.xtbml import xtbml
from mortgp.errors import MortgpError
from mortgp.readers.decoding.xtbml import converted, recognises

Q = {70: 0.02, 71: 0.025, 72: 1}


def axis(values):
    return "<Axis>" + "".join(f'<Y t="{step}">{q}</Y>' for step, q in values.items()) + "</Axis>"


def table(values=Q, axes=("Age",), about="Lives", scaling=0):
    nested = isinstance(next(iter(values.values())), dict)
    cells = (
        "".join(f'<Axis t="{t}">{axis(row)}</Axis>' for t, row in values.items()) if nested else axis(values)
    )
    defined = "".join(f'<AxisDef id="{name}"><AxisName>{name}</AxisName></AxisDef>' for name in axes)
    return (
        f'<Table><MetaData><ScalingFactor>{scaling}</ScalingFactor><Nation tc="9">Utopía</Nation>'
        f"<TableDescription>{about}</TableDescription>{defined}</MetaData><Values>{cells}</Values></Table>"
    )


def file(*tables, name="UT 2000", content=(84, "Population Mortality"), word="Aggregate", encoding="utf-8"):
    return (
        f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>\n<XTbML><ContentClassification>'
        "<TableIdentity>7</TableIdentity><ProviderDomain>example.org</ProviderDomain>"
        f'<TableReference>Tables of Utopia</TableReference><ContentType tc="{content[0]}">{content[1]}'
        f"</ContentType><TableName>{name}</TableName><KeyWord>{word}</KeyWord></ContentClassification>"
        f"{''.join(tables or [table()])}</XTbML>"
    ).encode(encoding)


def rows(raw, part=None):
    return converted(raw, part).frame.drop(columns="country").to_numpy().tolist()


SELECT = table({70: {1: 0.01, 2: 0.015}}, ("Age", "Duration"), "Select")
PLAIN = [["70", 0.02], ["71", 0.025], ["72", 1]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "iso-8859-1"])
def test_an_aggregate_table(encoding):
    raw = file(encoding=encoding)
    assert recognises(raw[:4096])
    read = converted(raw, None)
    assert read.frame.to_dict("list") == {
        "country": ["Utopía"] * 3,
        "age": ["70", "71", "72"],
        "qx": [*Q.values()],
    }
    assert (read.notices, read.credits) == ((), ("UT 2000, table 7 of example.org. Tables of Utopia",))


def test_only_xtbml_is_recognised():
    assert not any(map(recognises, [b"", b"<html><body>", b"age,note\n70,<XTbML>"]))
    assert rows(file().replace(b"<XTbML>", b'<XTbML xmlns="urn:example">')) == PLAIN


@pytest.mark.parametrize("years", [[2030], [2030, 2031]])
def test_the_export_reads_back(years):
    q = np.random.default_rng(0).random((3, len(years))).round(15)
    read = converted(
        xtbml(pd.DataFrame(q, [70, 71, 72], years), "ALB, male", improvements=False, credits=["A. B.", "C."]),
        None,
    )
    assert list(read.frame) == ["year"] * (len(years) - 1) + ["age", "qx"]
    np.testing.assert_array_equal(read.frame["qx"], q.T.ravel())
    assert not read.notices
    assert read.credits == ("ALB, male. mortgp", "A. B. C.")


@pytest.mark.parametrize("axes", [("Age", "Year"), ("Year", "Age")])
def test_years_are_calendar_years(axes):
    cells = table({70: {1930: 0.02, 1931: ""}, 71: {1930: 0.03, 1931: 0.025}}, axes)
    assert rows(file(cells)) == [[1930, "70", 0.02], [1930, "71", 0.03], [1931, "71", 0.025]]
    with pytest.raises(MortgpError, match="by year of birth"):
        converted(file(cells, name="Generation Table for Men"), None)


@pytest.mark.parametrize(
    "raw",
    [
        file(SELECT, table()),
        file(SELECT, table(axes=("Age", "Duration"))),
        file(table({70: 0.01}), table(), word="Select"),
    ],
)
def test_of_select_and_ultimate_rates_the_ultimate_are_read(raw):
    assert rows(raw) == PLAIN
    assert "Only the ultimate rates, its table 2" in converted(raw, None).notices[0]


def test_ultimate_rates_by_age_at_issue_move_to_the_age_attained():
    select = table({70: {1: 0.01, 2: 0.02}, 71: {1: 0.015, 2: 0.03}}, ("Age", "Duration"))
    raw = file(select, table({70: 0.03, 71: 0.04}))
    assert rows(raw) == [["72", 0.03], ["73", 0.04]]
    assert "2 years were added" in converted(raw, None).notices[1]


def test_one_of_several_tables_is_named():
    raw = file(table({70: 0.01}, about="Employee"), table(about="Annuitant"))
    for part in (None, "3"):
        with pytest.raises(MortgpError, match=r"1 \(Employee\), 2 \(Annuitant\). Name one by its number"):
            converted(raw, part)
    assert rows(raw, "1") == [["70", 0.01]]
    assert rows(raw, "Annuitant") == PLAIN


def test_the_pieces_of_an_abridged_table_are_joined():
    raw = file(table({0: 0.1, 1: 0.05}), table({5: 0.02, 10: 0.01, 15: 1}), name="Abridged Life Table")
    assert rows(raw) == [["0", 0.1], ["1-4", 0.05], ["5-9", 0.02], ["10-14", 0.01], ["15+", 1]]


def test_ages_in_steps_are_groups_only_in_an_abridged_table():
    steps = table({60: 0.05, 65: 0.08})
    with pytest.raises(MortgpError, match="put 'abridged' in its TableName"):
        converted(file(steps), None)
    assert rows(file(steps, name="UT, abridged")) == [["60-64", 0.05], ["65-69", 0.08]]


@pytest.mark.parametrize(("end", "filler"), [(1, 0), (1, 1), (0.5, 0)])
def test_filler_after_the_last_age_is_left_out(end, filler):
    raw = file(table(Q | {72: end, 73: filler, 74: filler}))
    assert rows(raw) == [*PLAIN[:2], ["72", end]]
    assert "2 values of 0 or 1 fill" in converted(raw, None).notices[0]


@pytest.mark.parametrize(
    ("raw", "basis"),
    [(file(name="UT, Age last"), "last"), (file(table(about="Basis: Age Nearest Birthday.")), "nearest")],
)
def test_the_basis_of_ages_is_noticed(raw, basis):
    assert rows(raw) == PLAIN
    assert f"by age {basis} birthday" in converted(raw, None).notices[0]


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (
            xtbml(pd.DataFrame({2030: [0.01]}, [70]), "UT", improvements=True, credits=()),
            "holds 'Projection Scale'",
        ),
        (file(content=(5, "Termination Voluntary")), "holds 'Termination Voluntary'"),
        (file(content=(77, "ADB")), "not probabilities of death from any cause"),
        (file(content=(57, "Life Table")), "of survivors"),
        (file(table({0: 1, 1: 0.997, 2: 0.99, 3: 0})), "as survivors do"),
        (
            file(table({0: {1990: 1}, 1: {1989: 1, 1990: 0.99}, 2: {1989: 0.98}}, ("Age", "Year"))),
            "as survivors do",
        ),
        (file(name="Male Adjustment Factors"), "its name says otherwise"),
        (file().replace(b"ContentType", b"Other"), "no ContentType"),
        (file(SELECT), "by Age and Duration"),
        (file(table({70: 20}, scaling=3)), "ScalingFactor of 3"),
        (file(table({70: 20})), "20 at age 70 is no probability"),
        (file(table({70: "NaN"})), "is no probability"),
        (file(table({70: "0,02"})), "text where a number belongs"),
        (file(table({70: 0.1, "070": 0.2})), "0.2 at age 70 is the second"),
        (file(table({70: ""})), "has no values"),
        (file(""), "has no table"),
        (file()[:-20], "does not open as XML"),
        (file().replace(b"utf-8", b"utf-9"), "does not open as XML"),
        (file().replace(b"<XTbML>", b'<!DOCTYPE XTbML [<!ENTITY a "b">]><XTbML>'), "DOCTYPE"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(raw, message):
    assert recognises(raw[:4096])
    with pytest.raises(MortgpError, match=message):
        converted(raw, None)
