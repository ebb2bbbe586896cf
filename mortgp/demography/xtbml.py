"""XTbML, the XML format of the Society of Actuaries' table library. Elements and codes follow that library's files."""

import xml.etree.ElementTree as ET
from collections.abc import Sequence

import pandas as pd

_CONTENT = {"Population Mortality": 84, "Generational Mortality": 3, "Projection Scale": 22}
_SCALES = {"Age": ("Age", 3), "Year": ("Ordinal Date", 2)}


def xtbml(values: pd.DataFrame, name: str, improvements: bool, credits: Sequence[str]) -> bytes:
    """One population's q or improvements, with a row an age and a column a year. One year's q has no axis of years."""
    by_year = improvements or values.shape[1] > 1
    content = (
        "Projection Scale"
        if improvements
        else "Generational Mortality"
        if by_year
        else "Population Mortality"
    )
    described = f"{name}. Minimum Age: {values.index[0]}. Maximum Age: {values.index[-1]}"
    root = ET.Element("XTbML")
    about = _add(root, "ContentClassification")
    _add(about, "TableIdentity", 0)  # the library numbers its own tables from 1
    for tag in ("ProviderDomain", "ProviderName", "TableReference"):
        _add(about, tag, "mortgp")
    _add(about, "ContentType", content, tc=_CONTENT[content])
    _add(about, "TableName", name)
    _add(about, "TableDescription", described)
    meaning = (
        "1 - q(x, t) / q(x, t - 1)" if improvements else "The chance of dying within a year of exact age x"
    )
    _add(about, "Comments", " ".join([f"{meaning}.", *credits]))
    _add(about, "KeyWord", content)

    table = _add(root, "Table")
    meta = _add(table, "MetaData")
    _add(meta, "ScalingFactor", 0)
    _add(meta, "DataType", "Floating Point", tc=2)
    _add(meta, "Nation", "Unknown", tc=0)
    _add(meta, "TableDescription", described)
    _define(meta, "Age", values.index)
    cells = _add(table, "Values")
    if by_year:
        _define(meta, "Year", values.columns)
        for age, row in values.iterrows():
            _fill(_add(cells, "Axis", t=age), row)
    else:
        _fill(cells, values.iloc[:, 0])
    ET.indent(root)
    return b'<?xml version="1.0" encoding="utf-8"?>\n' + ET.tostring(root) + b"\n"


def _define(meta: ET.Element, name: str, steps: pd.Index) -> None:
    axis, (scale, code) = _add(meta, "AxisDef", id=name), _SCALES[name]
    _add(axis, "ScaleType", scale, tc=code)
    _add(axis, "AxisName", name)
    _add(axis, "MinScaleValue", steps[0])
    _add(axis, "MaxScaleValue", steps[-1])
    _add(axis, "Increment", 1)


def _fill(parent: ET.Element, values: pd.Series) -> None:
    axis = _add(parent, "Axis")
    for step, value in values.items():
        _add(axis, "Y", None if pd.isna(value) else f"{value:.15f}".rstrip("0").rstrip("."), t=step)


def _add(parent: ET.Element, tag: str, text: object = None, **attributes: object) -> ET.Element:
    element = ET.SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})
    element.text = None if text is None else "".join(x if x.isprintable() else " " for x in str(text))
    return element
