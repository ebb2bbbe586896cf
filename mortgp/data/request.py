"""The selection arguments that every source takes, with one meaning."""

from collections import Counter
from collections.abc import Iterable, Sequence

from mortgp.data.causes import GROUPINGS, Cause, Causes, Grouping, names_in
from mortgp.data.coverage import as_fields, populations
from mortgp.data.mortality import MortalityData, coverage_of, plausible
from mortgp.errors import MortgpError, listing, unknown

Names = str | Iterable[str]
SEXES = ("female", "male", "total")


def chosen_sexes(present: Iterable[str], asked: Names | None) -> list[str]:
    """Female and male by default; the total only alone, when it is asked for or is all there is."""
    found = sorted(set(present))
    if asked is None:
        return [sex for sex in found if sex != "total"] or found
    sexes = [sex.lower() for sex in chosen_names("sexes", asked)]
    if absent := [sex for sex in sexes if sex not in found]:
        raise unknown("sex", absent[0], found)
    if "total" in sexes and len(sexes) > 1:
        raise MortgpError("The total of the sexes cannot be selected beside its parts. Ask for it alone.")
    return sexes


def chosen_names(argument: str, asked: Names) -> list[str]:
    """The names in an argument, of which there must be one at least."""
    if not (names := names_in(asked)):
        raise MortgpError(f"{argument} is empty. Name at least one, or leave the argument out.")
    return names


def selected(
    data: MortalityData,
    *,
    countries: Names | None = None,
    sexes: Names | None = None,
    ages: Sequence[int] | None = None,
    years: Sequence[int] | None = None,
    check_rates: bool = True,
) -> MortalityData:
    """Apply a reader's selection arguments, and judge the rates that are left."""
    for factor, asked in (("country", countries), ("sex", sexes)):
        if asked is not None and factor not in data.grid.factors:
            raise MortgpError(
                f"Cannot select by {factor}: the data have no such column."
                " If a table's has another header, name it in `columns`."
            )
    if countries is not None:
        data = data.take(data.grid.matching({"country": chosen_names("countries", countries)}))
    if "sex" not in data.grid.factors:
        return plausible(data.select(ages=ages, years=years), check_rates)
    kept = data.take(data.grid.matching({"sex": chosen_sexes(data.grid.levels("sex"), sexes)}))
    labels = [set(each.grid.without("sex")[0].labels) for each in (data, kept)]
    if lost := sorted(labels[0] - labels[1]):
        kept = kept.noting(f"Left out, lacking the selected sexes: {listing(lost)}.")
    return plausible(kept.select(ages=ages, years=years), check_rates)


def grouped(data: MortalityData, causes: Causes | None, known: Sequence[Cause]) -> MortalityData:
    """Apply a reader's `causes` to data whose causes are `known`; a grouping's own names pass as they are."""
    if causes is None:
        return data
    grouping = Grouping.of(causes)
    labels = {cause.label for cause in known}
    if grouping.name in GROUPINGS and labels <= set(grouping.names):
        lacking = [name for name in grouping.names if name not in labels]
        held, full = Counter(populations(data.grid)), len(grouping.names) if grouping.rest else None
        coverage = {name: was is not False and held[name] == full for name, was in coverage_of(data).items()}
        data = data.with_provenance(**as_fields(coverage))
        return data.noting(f"Of {grouping.name}, the data lack {listing(lacking)}.") if lacking else data
    members, notices = grouping.derive(known)
    if grouping.name in GROUPINGS and not grouping.rest:
        data = data.with_provenance(all_causes=False)
    return data.noting(*notices).regroup_causes(members)
