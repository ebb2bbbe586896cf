"""Tables from R's .rda, .RData and .rds files: data frames, arrays, and the data of StMoMo and demography."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortgp.data.age_labels import age_of
from mortgp.errors import MortgpError, listing
from mortgp.readers.decoding.converted import Converted
from mortgp.readers.decoding.r_arrays import dimnames, factor_name, is_array, labelled
from mortgp.readers.decoding.r_objects import RValue, parsed, unreadable

# An .rda file starts with a line of its own. Then come the format, the version, and the version of R.
_START = re.compile(rb"(?:RD[XAB][23]\n)?(?:X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n)")
_MEASURES = {
    "deaths": ("dxt", "deaths", "death"),
    "exposure": ("ext", "exposure", "exposures", "pop", "population"),
}


@dataclass(frozen=True)
class _Part:
    """A value, with the names and the lists that lead to it."""

    value: RValue
    names: tuple[str, ...] = ()
    holders: tuple[RValue, ...] = ()

    @property
    def path(self) -> str:
        return "/".join(self.names)

    @property
    def title(self) -> str:
        return f"R's `{self.path}`" if self.names else "The R object"

    def children(self) -> list["_Part"]:
        items = [] if self.value.is_a("data.frame") else self.value.items
        return [_Part(value, (*self.names, name), (*self.holders, self.value)) for name, value in items]

    def measures(self) -> dict[str, "_Part"]:
        """The one array of deaths and the one of exposures, if this is a list with both."""
        arrays = [child for child in self.children() if is_array(child.value)]
        found = {key: [x for x in arrays if x.names[-1].lower() in names] for key, names in _MEASURES.items()}
        return {key: x[0] for key, x in found.items()} if all(len(x) == 1 for x in found.values()) else {}

    def is_table(self) -> bool:
        value = self.value
        return value.is_a("demogdata") or value.is_a("data.frame") or is_array(value) or bool(self.measures())

    def tables(self, within: bool) -> Iterator["_Part"]:
        """The tables at or below this part, and if `within` those that are parts of others."""
        if is_table := self.is_table():
            yield self
        for child in self.children() if within or not is_table else ():
            yield from child.tables(within)


def recognises(head: bytes) -> bool:
    return bool(_START.match(head))


def converted(raw: bytes, part: str | None) -> Converted:
    """The one table in the file, or the one at the path `part`, such as `UK/deaths`."""
    root = _Part(parsed(raw))
    try:
        return _converted(_chosen(root, part))
    except MortgpError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise unreadable(error) from error  # the bytes parse, but break the rules of R's objects


def _chosen(root: _Part, path: str | None) -> _Part:
    """A path may leave out its start, or stop at a list with one table."""
    found = list(root.tables(within=False))
    if not found:
        raise MortgpError("The R file holds no data frame, matrix, StMoMoData or demogdata.")
    if path is not None:
        every = [table for table in root.tables(within=True) if table.names]
        wanted = "/" + str(path).replace("$", "/")
        found = (
            [x for x in every if f"/{x.path}" == wanted]
            or [x for x in every if f"/{x.path}".endswith(wanted)]
            or [x for x in found if f"{wanted}/" in f"/{x.path}"]
        )
        if not found:
            known = listing((x.path for x in every), 30)
            mend = (
                f"Name one of {known} in `sheet`." if every else "It holds one table, so leave `sheet` out."
            )
            raise MortgpError(f"The R file has no table '{path}'. {mend}")
    if len(found) > 1:
        raise MortgpError(
            f"The R file has the tables {listing((x.path for x in found), 30)}. Name one in `sheet`."
        )
    return found[0]


def _converted(part: _Part) -> Converted:
    value = part.value
    for outer in (*part.holders, value):
        # A population can serve as exposures, but only if it is asked for by name.
        rates = outer.is_a("demogdata") and (outer is value or "pop" not in part.names)
        if rates and (kind := _word(outer, "type")) != "mortality":
            raise MortgpError(f"The demogdata is of type '{kind}', not mortality.")
    if value.is_a("demogdata"):
        return _noting_last_age(_demogdata(part), part)
    if measures := part.measures():
        return _noting_last_age(_counts(part, measures), part)
    if not is_array(value):
        return _data_frame(part)
    dims = dimnames(value)
    if len(dims) == 2 and "age" in map(str.lower, dims[1][1]):  # columns bound together, as in a data frame
        return Converted(pd.DataFrame(value.values().reshape(value.shape, order="F"), columns=dims[1][1]))
    holder = part.holders[-1] if part.holders else None
    if holder and part.names[-1] == "Ext" and _word(_data_of(holder), "type") == "initial":
        raise MortgpError(
            f"{part.title} holds initial exposures, which are not person-years. "
            "Read the whole object, which converts them."
        )
    return Converted(labelled(value, holder, part.title).wide())


def _counts(part: _Part, measures: dict[str, _Part]) -> Converted:
    """StMoMoData, or any list with arrays of deaths and exposures."""
    deaths, exposure = (labelled(x.value, part.value, x.title) for x in measures.values())
    frame = _side_by_side(deaths.long(), exposure.long(), part).set_axis(list(measures), axis=1)
    names = [x.names[-1] for x in measures.values()]
    data, notices = _data_of(part.value), []
    beside = [child for child in part.children() if child.names[-1] not in names and data is part.value]
    if others := [table.path for child in beside for table in child.tables(within=False)]:
        notices.append(
            f"Deaths were read from `{names[0]}` and exposures from `{names[1]}`. "
            f"The R file also has {listing(others)}, which `sheet` can name."
        )
    if (kind := _word(data, "type")) == "initial":
        frame["exposure"] -= frame["deaths"] / 2
        notices.append(
            f"{part.title} has initial exposures. Half the deaths were taken off them, to give person-years."
        )
    elif kind != "central" and names[1].lower() == "ext":
        notices.append(
            f"{part.title} does not say that `{names[1]}` is central. It was taken as person-years."
        )
    if not data.is_a("StMoMoData"):
        return Converted(frame.reset_index(), tuple(notices))
    if series := _word(data, "series"):
        frame = pd.concat({series: frame}, names=[factor_name([series])])
    return Converted(_with_country(frame, data), tuple(notices))


def _demogdata(part: _Part) -> Converted:
    """Its `rate` and `pop` are lists with a matrix a series, and `pop` is the exposure."""
    data, frames, notices = part.value, {}, []
    rates, populations = data.get("rate"), data.get("pop")
    if data.is_a("fmforecast") or rates is None or not rates.items:
        raise MortgpError(
            f"{part.title} is a forecast, or has no list of rates, so it holds no observed deaths."
        )
    for series, matrix in rates.items:
        rate = labelled(matrix, data, f"The rate of {series}").long()
        if populations is None:
            frames[series] = rate.astype(float).to_frame("rate")
        elif population := populations.get(series):
            both = _side_by_side(rate, labelled(population, data, f"The pop of {series}").long(), part)
            frames[series] = both.set_axis(["rate", "exposure"], axis=1)
        else:
            raise MortgpError(f"{part.title} has a rate for {series}, but no pop.")
    frame = pd.concat(frames, names=[factor_name(list(frames))])
    if populations is not None:
        rate = frame.pop("rate").replace(np.inf, np.nan)
        frame.insert(0, "deaths", rate * frame["exposure"])
        if lost := int(((rate > 0) & ~(frame["exposure"] > 0)).sum()):
            notices.append(f"{part.title} has {lost:,} rates with no population, which were left out.")
    if data.get("obs.var"):
        notices.append(f"{part.title} was smoothed in R, so its rates vary less than observed ones.")
    return Converted(_with_country(frame, data), tuple(notices))


def _side_by_side(first: pd.Series, second: pd.Series, part: _Part) -> pd.DataFrame:
    names = first.index.names
    if {*names} == {*second.index.names}:
        second = second.reorder_levels(names)
        if len(first) == len(second) and second.index.isin(first.index).all():
            return pd.concat([first, second.reindex(first.index)], axis=1).astype(float)
    raise MortgpError(f"{part.title} has arrays whose ages, years or other labels differ.")


def _word(holder: RValue, name: str) -> str:
    """Empty if absent, which StMoMo writes as `unknown`."""
    word = " ".join(value.labels()).strip() if (value := holder.get(name)) else ""
    return "" if word == "unknown" else word


def _data_of(holder: RValue) -> RValue:
    """A fit keeps the type of its exposures, and its labels, with its data."""
    return (holder.is_a("fitStMoMo") and holder.get("data")) or holder


def _with_country(frame: pd.DataFrame, about: RValue) -> pd.DataFrame:
    """Both packages keep the name of the area in `label`."""
    if (label := _word(about, "label")) and "country" not in frame.index.names:
        frame = pd.concat({label: frame}, names=["country"])
    return frame.reset_index()


def _noting_last_age(table: Converted, part: _Part) -> Converted:
    """Neither package records an open group but in a row's name, and StMoMoData() overwrites that."""
    groups = {group: label for label in table.frame["age"].unique() if (group := age_of(label))}
    if not groups or np.isnan(max(groups)[1]):
        return table
    last = max(groups)
    notice = (
        f"{part.title} does not mark its last age, {groups[last]}, as an open group, so it was read as closed. "
        f"If it is open, give `labels={{'age': {{'{groups[last]}': '{last[0]}+'}}}}`."
    )
    return replace(table, notices=(*table.notices, notice))


def _data_frame(part: _Part) -> Converted:
    plain = [(name, x.values()) for name, x in part.value.items if x.is_atomic and set(x.shape[1:]) <= {1}]
    frame = pd.DataFrame(dict(enumerate(values for _, values in plain)))
    frame.columns = names = [name for name, _ in plain]
    if "OpenInterval" in names and "Age" in names:  # as the package HMDHFDplus marks the open group
        signs = np.where(frame.pop("OpenInterval") == "TRUE", "+", "")
        ages = next(x for name, x in part.value.items if name == "Age").labels()
        frame["Age"] = [age.removesuffix(sign) + sign for age, sign in zip(ages, signs, strict=True)]
    nested = [name for name, _ in part.value.items if name not in names]
    notice = f"The columns {listing(nested)} of the R data frame hold lists or matrices, and were left out."
    return Converted(frame, (notice,) if nested else ())
