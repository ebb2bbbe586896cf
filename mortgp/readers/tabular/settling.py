"""Giving every column of a header its one use."""

from dataclasses import replace

from mortgp.data.grid import RESERVED
from mortgp.data.tidy import KEYS
from mortgp.errors import MortgpError
from mortgp.readers.decoding.notation import is_number
from mortgp.readers.tabular import words
from mortgp.readers.tabular.across import READS, require_readable
from mortgp.readers.tabular.guessing import stated_measure
from mortgp.readers.tabular.header import Header
from mortgp.readers.tabular.layout import MEASURES, Layout, Role, as_list
from mortgp.readers.tabular.naming import LeftOut, positions


def settled(header: Header, layout: Layout, role: Role, file: str) -> Header:
    """Give every column its one use, or refuse the header."""
    if header.across:
        header = _with_measures_across(header, layout, role)
    for step in (_with_causes_across, _without_surplus_values, _with_factor_names, _without_twins):
        header = step(header, layout, role)
    if header.across:
        _require_no_stray_numbers(header, layout, role)
    if twice := [name for name in layout.fixed if name in header.kinds]:
        raise MortgpError(f"`fixed` gives the {twice[0]}, and so does the table. To select, use `where`.")
    header = _with_absent_sources(header, layout.over(role.hints), role)
    return replace(header, notices=tuple(f"In {file}, {notice}." for notice in header.notices))


def _with_measures_across(header: Header, layout: Layout, role: Role) -> Header:
    part = next(filter(None, map(words.part_of_year, header.keys)), None)
    if part and len({header.written[i] for i in header.across}) < len(header.across):
        raise MortgpError(
            f"The file has a row for each {part}, and {part}ly files are not read. Use a yearly one."
        )
    require_readable(header.across, header.written, header.line, layout)
    usual = layout.measure or ("rate" if layout.per else None)
    if not usual and (usual := stated_measure(header, role)):
        header = header.with_names({}, f"the title shows that the cells hold the {usual}")
    names = {i: words.column_of(labels.get("measure", "")) or usual for i, labels in header.across.items()}
    if None in names.values():
        kind = next(kind for kind in READS if kind in header.across[min(header.across)])
        raise MortgpError(
            f"Line {header.line} has a column for each {kind}, and does not say what the cells hold. "
            "Give `measure`: deaths, rate or probability."
        )
    return header.with_names({i: str(name) for i, name in names.items()})


def _with_causes_across(header: Header, layout: Layout, role: Role) -> Header:
    """Several columns of one measure are causes, if the user listed them or gave the measure."""
    for measure in ("deaths", "rate", "probability"):
        found = [i for i, name in enumerate(header.names) if name == measure and i not in header.across]
        listed = not isinstance(layout.columns.get(measure, ""), str | int)
        if found and (
            listed or (len(found) > 1 and not any(words.column_of(header.written[i]) for i in found))
        ):
            if "cause" in header.kinds:
                raise MortgpError(
                    f"`columns` lists causes under {measure}, and the table has a column of causes."
                )
            return replace(header, across=header.across | {i: {"cause": header.written[i]} for i in found})
    return header


def _without_surplus_values(header: Header, layout: Layout, role: Role) -> Header:
    reasons, notices = {}, []
    if role.holds == "exposure":
        reasons = dict.fromkeys(("deaths", "rate", "probability"), "only exposures are taken from this table")
    elif "rate" in header.names or ("deaths" in header.names and (role.apart or "exposure" in header.names)):
        reasons = {"probability": "other columns give the rate"}
    if role.apart and "exposure" in header.names:
        reasons["exposure"] = "`exposures` gives them"
        notices = [
            f"the column {header.heading('exposure')} was left out, since `exposures` gives the exposures"
        ]
    changes: dict[int, str] = {
        i: LeftOut(reasons[name]) for i, name in enumerate(header.names) if name in reasons
    }
    if "probability" not in header.names and words.column_of(header.heading("rate")) == "probability":
        notices.append(f"{header.heading('rate')} was read as a death probability, and not as a rate")
        changes |= {i: "probability" for i, name in enumerate(header.names) if name == "rate"}
    return header.with_names(changes, *notices)


def _with_factor_names(header: Header, layout: Layout, role: Role) -> Header:
    changes: dict[int, str] = {}
    for name, i in header.keys.items():
        if name not in KEYS and (name in RESERVED or "/" in name):
            changes[i] = f"{name}_label" if name in RESERVED else name.replace("/", "_")
        if role.grid and changes.get(i, name) not in (*KEYS, *role.factors):
            changes[i] = LeftOut("the data have no such factor")
    first = [row[0] for row in header.sample if row[0] and sum(map(bool, row)) > 2]
    counts_rows = all(map(str.isdigit, first)) and len({*first}) == len(first)
    if header.names[0] in ("", "rownames", "unnamed: 0") and first and (role.grid or counts_rows):
        changes[0] = LeftOut("row numbers")
    return header.with_names(changes)


def _without_twins(header: Header, layout: Layout, role: Role) -> Header:
    """Of a label's two columns, such as a name and a code, the first serves. Two of one value are refused."""
    seen: dict[tuple, int] = {}
    for i, name in enumerate(header.names):
        labels = sorted((kind, x) for kind, x in header.across.get(i, {}).items() if kind != "measure")
        if not name or isinstance(name, LeftOut) or (first := seen.setdefault((name, *labels), i)) == i:
            continue
        pairs = {*zip(header.column(first), header.column(i), strict=True)}
        if header.written[first] == header.written[i]:
            together = all(a == b or not (a and b) for a, b in pairs)
        else:
            together = not any(b for _, b in pairs) or all(
                len({x[side] for x in pairs}) == len(pairs) for side in (0, 1)
            )
        if name in MEASURES or not together:
            raise MortgpError(
                f"The header in line {header.line} has the column {name} twice: '{header.written[first]}', "
                f"'{header.written[i]}'. Leave one out, by header or position, as in `ignore=[{i + 1}]`."
            )
        header = header.with_names({i: LeftOut(f"{header.written[first]} gives the {name}")})
    return header


def _require_no_stray_numbers(header: Header, layout: Layout, role: Role) -> None:
    """Numbers just before the first of the ages across are likelier a younger age than a factor."""
    i = min(header.across) - 1
    if "age" not in header.across[i + 1] or i not in header.keys.values():
        return
    name, cells = header.names[i], [*filter(None, header.column(i))]
    named = (*layout.columns, *role.hints.columns, *map(str.lower, layout.where), *role.factors)
    if (
        cells
        and all(map(is_number, cells))
        and not (words.column_of(name) or words.part_of_year(name) or name in named)
    ):
        raise MortgpError(
            f"The column '{header.written[i]}' in line {header.line} holds numbers, but names no age. Leave it out "
            f"with `ignore`, say in `labels` which age it is, or keep it as a factor: `columns={{'{name}': {i + 1}}}`."
        )


def _with_absent_sources(header: Header, layout: Layout, role: Role) -> Header:
    """Speak of the entries of `columns` that name no column."""
    notices = []
    for name, sources in layout.columns.items():
        for source in (
            x for x in as_list(sources) if isinstance(x, str) and not positions(header.written, x, "ignore")
        ):
            if (
                name in MEASURES
                and name in header.names
                and not (header.across and name in role.hints.columns)
            ):
                raise MortgpError(f"Line {header.line} has no column '{source}'. Correct it in `columns`.")
            if name in header.keys and name not in role.hints.columns:
                notices.append(
                    f"there is no column '{source}', so '{header.written[header.keys[name]]}' gives the {name}"
                )
            elif role.holds == "deaths" and not role.apart:
                notices.append(f"there is no column '{source}', which `columns` names")
    return header.with_names({}, *notices)
