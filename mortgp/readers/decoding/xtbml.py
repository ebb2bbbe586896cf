"""Death probabilities from XTbML. Elements and codes follow the files of the Society of Actuaries' table library."""

import re
import xml.etree.ElementTree as ET
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.converted import Converted

# The codes of healthy, disabled, generational, insured, annuitant, group, population and statutory mortality.
_MORTALITY = {"1", "2", "3", "4", "78", "83", "84", "85"}
_LIFE_TABLE = "57"
# The library files a few other tables under those codes, and only their names give them away.
_OTHER_CONTENT = re.compile(r"(?i)\b(?:adjustment|out) factors|remarriage|waiver")
_COHORTS = re.compile(r"(?i)generation table|table de génération|year of birth|birth ?(?:year|cohort)")
_BASIS = re.compile(r"\bage (nearest|last|next)\b")
_FIRST_YEAR = 1000
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class _Table:
    """`cells` has the column qx, and one for each axis: age, year, or another that the file names."""

    description: str
    nation: str
    axes: str
    cells: pd.DataFrame

    @property
    def by_age_alone(self) -> bool:
        return {*self.cells} == {"age", "qx"}


class _NoDoctype(ET.TreeBuilder):
    def doctype(self, *_: object) -> None:
        raise MortgpError("The XML file has a DOCTYPE, which XTbML has no use for. Remove it.")


def recognises(head: bytes) -> bool:
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")  # UTF-16 too
    return text.startswith(b"<") and bool(re.search(rb"<(?:\w+:)?XTbML[\s>]", text))


def converted(raw: bytes, part: str | None) -> Converted:
    """One table of the file, which `part` names by its number or its description."""
    root = _parsed(raw)
    name = _text(root, "ContentClassification/TableName") or "The XTbML file"
    _require_mortality(root, name)
    tables = [_table(element) for element in root.iterfind("Table")]
    if abridged := "abridged" in name.lower():
        tables = _joined(tables, name)
    select = any(_text(word, ".").startswith("Select") for word in root.iterfind("*/KeyWord"))
    table, notices = _chosen(tables, part, select, name)
    cells = _probabilities(table, name)
    if shift := _select_period_in_ages(table, tables[0]):
        cells = cells.assign(age=cells["age"] + shift)
        notices.append(
            f"{name} lists its ultimate rates by age at issue, so {shift} years were added to the ages."
        )
    cells, padding = _without_padding(cells)
    if padding:
        notices.append(
            f"In {name}, {padding:,} values of 0 or 1 fill the ages after its end, and were left out."
        )
    cells = cells.assign(age=_age_labels(cells, abridged, name))
    about = f"{name} {_text(root, 'ContentClassification/TableDescription')} {table.description}"
    if bases := sorted({*_BASIS.findall(about.lower())}):
        notices.append(
            f"{name} is by age {' or '.join(bases)} birthday. Its q at age x was taken as the chance of dying "
            "between exact ages x and x + 1, with no shift of half a year."
        )
    if table.nation not in ("", "Unknown"):
        cells.insert(0, "country", table.nation)
    return Converted(cells.reset_index(drop=True), tuple(notices), _credits(root, name))


def _parsed(raw: bytes) -> ET.Element:
    try:
        root = ET.fromstring(raw.lstrip(), ET.XMLParser(target=_NoDoctype()))
    except MortgpError:
        raise
    except (ET.ParseError, LookupError, ValueError) as error:
        raise MortgpError(f"The file does not open as XML ({error}).") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _text(parent: ET.Element, path: str) -> str:
    return " ".join(parent.findtext(path, "").split())


def _require_mortality(root: ET.Element, name: str) -> None:
    content = root.find("ContentClassification/ContentType")
    if content is None:
        raise MortgpError(f"{name} has no ContentType, so it is not known to hold mortality.")
    if content.get("tc") == _LIFE_TABLE:
        raise MortgpError(
            f"{name} is a 'Life Table', of survivors. Only tables of death probabilities are read."
        )
    if content.get("tc") not in _MORTALITY:
        raise MortgpError(f"{name} holds '{_text(content, '.')}', not probabilities of death from any cause.")
    if other := _OTHER_CONTENT.search(name):
        raise MortgpError(f"{name} is filed as mortality, but its name says otherwise: '{other[0]}'.")


def _table(element: ET.Element) -> _Table:
    axes = [_text(axis, "AxisName") or axis.get("id", "") for axis in element.iterfind("MetaData/AxisDef")]
    try:
        scaling = float(_text(element, "MetaData/ScalingFactor") or 0)
        rows = [
            [*(int(step) for step in (axis.get("t"), y.get("t", "")) if step is not None), float(value)]
            for axis in element.iterfind("Values/Axis")
            for y in axis.iterfind("Axis/Y" if "t" in axis.attrib else "Y")
            if (value := _text(y, "."))
        ]
    except ValueError as error:
        raise MortgpError(f"The XTbML file has text where a number belongs ({error}).") from error
    if scaling:
        raise MortgpError(
            f"The XTbML file has a ScalingFactor of {scaling:g}, and scaled values are not read. "
            "Write them as plain probabilities, with a ScalingFactor of 0."
        )
    depths = {len(row) - 1 for row in rows}
    if len(depths) != 1 or not max(depths) <= len(axes) <= 2:
        raise MortgpError("A table of the XTbML file has no values along one or two stated axes.")
    cells = pd.DataFrame(rows)
    # An axis of a single step, such as the ultimate duration, may have no level among the values.
    names = [axis.lower() for axis in axes[: max(depths)]]
    dated = [bool(cells[i].min() >= _FIRST_YEAR) for i in range(len(names))]
    if "age" in names and sorted(dated) == [False, True]:  # the steps decide, as some files swap the names
        names = ["year" if is_year else "age" for is_year in dated]
    else:
        names = [
            name if name == "age" and names.count(name) == 1 else f"/{i}" for i, name in enumerate(names)
        ]
    description, nation = (_text(element, f"MetaData/{tag}") for tag in ("TableDescription", "Nation"))
    return _Table(description, nation, " and ".join(axes), cells.set_axis([*names, "qx"], axis=1))


def _joined(tables: list[_Table], name: str) -> list[_Table]:
    """An axis has even steps, so an abridged table comes in pieces: ages 0 and 1, then every fifth."""
    if len(tables) < 2 or not all(table.by_age_alone for table in tables):
        return tables
    cells = pd.concat([table.cells for table in tables], ignore_index=True)
    return [_Table(name, tables[0].nation, tables[0].axes, cells)] if cells["age"].is_unique else tables


def _chosen(tables: list[_Table], part: str | None, select: bool, name: str) -> tuple[_Table, list[str]]:
    if not tables:
        raise MortgpError(f"{name} has no table.")
    numbered = {str(i): table for i, table in enumerate(tables, start=1)}
    found = [i for i, table in numbered.items() if part is None or str(part) in (i, table.description)]
    if len(found) == 1:
        return numbered[found[0]], []
    ultimate = tables[-1]
    if part is None and ultimate.by_age_alone and (select or not any(t.by_age_alone for t in tables[:-1])):
        return ultimate, [
            f"{name} is a select and ultimate table. Only the ultimate rates, its table {len(tables)}, were read."
        ]
    choices = listing((f"{i} ({table.description})" for i, table in numbered.items()), 30)
    lacks = "" if found else f"no table '{part}', but "
    raise MortgpError(f"{name} has {lacks}the tables {choices}. Name one by its number in `sheet`.")


def _probabilities(table: _Table, name: str) -> pd.DataFrame:
    cells = table.cells
    if not {"age", "qx"} <= {*cells} <= {"age", "year", "qx"}:
        raise MortgpError(
            f"This table of {name} is by {table.axes}. Only tables by age, or by age and calendar year, "
            "are read, and no select rates."
        )
    keys = [key for key in ("year", "age") if key in cells]
    for wrong, problem in (
        (~cells["qx"].between(0, 1), "is no probability"),
        (cells.duplicated(keys), "is the second one there"),
    ):
        if wrong.any():
            age, q = cells.loc[wrong, ["age", "qx"]].iloc[0]
            raise MortgpError(f"In {name}, the value {q:g} at age {age:g} {problem}.")
    cells = cells.sort_values(keys)[[*keys, "qx"]]
    by_age = cells["qx"].groupby(cells.get("year", np.zeros(len(cells))))
    if by_age.first().max() > _NEARLY_ALL and by_age.diff().max() <= 0 and by_age.diff().min() < 0:
        raise MortgpError(
            f"The values of {name} start near 1 and never rise with age, as survivors do. "
            "Only tables of death probabilities are read."
        )
    if "year" in cells and _COHORTS.search(f"{name} {table.axes}"):
        raise MortgpError(f"{name} is by year of birth. Only tables by calendar year are read.")
    return cells


def _select_period_in_ages(ultimate: _Table, select: _Table) -> int:
    """The select period if the ultimate rates stand by age at issue, as one more column of the select table; else 0.

    No field says so. But then both end at one age, and the last select rate is the ultimate rate of the age before.
    """
    if not ultimate.by_age_alone or list(select.cells) != ["age", "/1", "qx"]:
        return 0
    age, _, q = select.cells.iloc[-1]
    rates = ultimate.cells.set_index("age")["qx"]
    return select.cells["/1"].nunique() if rates.index.max() == age and rates.get(age - 1) == q < 1 else 0


def _without_padding(cells: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """Some tables fill their last ages with zeros or ones. Among those, a table ends at the first q of 1."""
    column = cells.get("year", np.zeros(len(cells)))
    last_rate = cells["age"].where(~cells["qx"].isin((0, 1))).groupby(column).transform("max")
    end = cells["age"].where((cells["qx"] == 1) & (cells["age"] > last_rate)).groupby(column).transform("min")
    padding = cells["age"] > end.fillna(last_rate)
    return cells[~padding], int(padding.sum())


def _age_labels(cells: pd.DataFrame, abridged: bool, name: str) -> pd.Series:
    """An abridged table's q is that of dying before the next age listed."""
    ages = np.unique(cells["age"])
    widths = np.diff(ages)
    if len(ages) == 1 or np.median(widths) == 1:
        return cells["age"].astype(str)
    if not abridged:
        raise MortgpError(
            f"{name} has the ages {listing(ages, 4)}, and does not say whether a value is for one year or "
            "for the whole step. If for the whole step, put 'abridged' in its TableName."
        )
    ends = ages + np.append(widths, widths[-1]) - 1
    labels = {age: f"{age}-{end}" if end > age else str(age) for age, end in zip(ages, ends, strict=True)}
    if (cells.loc[cells["age"] == ages[-1], "qx"] == 1).all():
        labels[ages[-1]] = f"{ages[-1]}+"
    return cells["age"].map(labels)


def _credits(root: ET.Element, name: str) -> tuple[str, ...]:
    """The table's own. In an export of mortgp, those of its data follow the first sentence of the comments."""
    number, provider, reference = (
        _text(root, f"ContentClassification/{tag}")
        for tag in ("TableIdentity", "ProviderDomain", "TableReference")
    )
    where = f", table {number} of {provider}" if provider and number not in ("", "0") else ""
    sources = _text(root, "ContentClassification/Comments").partition(". ")[2] if provider == "mortgp" else ""
    return tuple(filter(None, (f"{name}{where}. {reference}".strip(), sources)))
