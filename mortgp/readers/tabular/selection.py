"""Which rows are wanted. They are chosen by their labels as the file is read, before anything in them is judged."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from mortgp.data.request import Names, chosen_names
from mortgp.data.selection import inclusive_range
from mortgp.errors import MortgpError, unknown
from mortgp.readers.tabular import words
from mortgp.readers.tabular.header import Header
from mortgp.readers.tabular.keys import label_of, translated
from mortgp.readers.tabular.layout import Layout, Role
from mortgp.readers.tabular.naming import positions

Test = Callable[[str], bool]


@dataclass(frozen=True)
class Selection:
    """A reader's selection arguments. `seen` gathers the labels on offer, over all files, to say what is lacking."""

    countries: Sequence[str] | None = None
    sexes: Sequence[str] | None = None
    ages: tuple[int, int] | None = None
    years: tuple[int, int] | None = None
    seen: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    narrowed: set[str] = field(default_factory=set)  # the columns of which some labels were not wanted
    emptied: dict[str, set[str]] = field(
        default_factory=lambda: defaultdict(set)
    )  # labels, by the ages or years
    outdated: set[str] = field(default_factory=set)  # the causes that have rows in other years only
    passed_over: list[str] = field(default_factory=list)  # the sources' reasons why whole files gave no row

    @classmethod
    def of(
        cls,
        countries: Names | None,
        sexes: Names | None,
        ages: Sequence[int] | None,
        years: Sequence[int] | None,
    ) -> "Selection":
        return cls(
            None if countries is None else chosen_names("countries", countries),
            None if sexes is None else [sex.lower() for sex in chosen_names("sexes", sexes)],
            None if ages is None else inclusive_range("ages", ages),
            None if years is None else inclusive_range("years", years),
        )

    def tests(self, header: Header, layout: Layout, role: Role, margin: int) -> list[tuple[int | str, Test]]:
        """What a label must pass, for a column by its position, or for a kind of label that runs across.

        `margin` further years are kept on both sides.
        """
        found: list[tuple[int | str, Test]] = []
        for name, wanted in {**role.hints.where, **layout.where}.items():
            if (place := place_of(name, header)) is not None:
                kind = header.names[place] if isinstance(place, int) else place
                found.append((place, self._among(name, wanted, kind, layout.labels.get(kind, {}))))
            elif name in layout.where:
                raise unknown("column in `where`:", name, filter(None, header.written))
        if self.countries and (place := header.keys.get("country")) is not None:
            found.append(
                (place, self._among("country", self.countries, "country", layout.labels.get("country", {})))
            )
        if self.years and "year" in header.kinds:
            test = self._within(self.years[0] - margin, self.years[1] + margin, layout.labels.get("year", {}))
            found.append((header.keys.get("year", "year"), test))
        return found

    def anew(self) -> "Selection":
        """The same selection, for other tables."""
        return Selection(self.countries, self.sexes, self.ages, self.years)

    def require_offered(self, where: Mapping[str, Sequence[str]]) -> None:
        """Refuse a label that no file had."""
        for name, wanted in {"country": self.countries, "sex": self.sexes, **where}.items():
            offered = {_folded(label, name.lower()) for label in self.seen.get(name, ())}
            if offered and (absent := [x for x in wanted or () if _folded(x, name.lower()) not in offered]):
                raise unknown(name, absent[0], sorted(self.seen[name]))

    def nothing_left(self) -> MortgpError:
        years = sorted(map(int, self.seen.get("years", ())))
        if self.years and years and not any(self.years[0] <= year <= self.years[1] for year in years):
            return MortgpError(
                f"There are no data in the years {self.years[0]}-{self.years[1]}. "
                f"The data cover {years[0]}-{years[-1]}."
            )
        said = " ".join(self.passed_over)
        return MortgpError(said or "No row has all the selected labels together. Select more widely.")

    def _among(self, name: str, wanted: Sequence[str], kind: str, labels: Mapping[str, str | None]) -> Test:
        folded = {_folded(label, kind) for label in wanted}

        def test(text: str) -> bool:
            spellings = {label_of(text), translated(text, labels) or ""} - {""}
            self.seen[name] |= spellings
            if not (is_wanted := any(_folded(label, kind) in folded for label in spellings)):
                self.narrowed.add(name)
            return is_wanted

        return test

    def _within(self, first: int, last: int, labels: Mapping[str, str | None]) -> Test:
        def test(text: str) -> bool:
            if not (found := words.year_of(translated(text, labels) or "")):
                return True
            self.seen["years"].add(str(found[0]))
            return first <= found[0] <= last

        return test


def place_of(name: str, header: Header) -> int | str | None:
    """The column that `where` means, by its header or by what it is read as."""
    if found := positions(header.written, name, "where"):
        return found[0]
    return header.keys.get(name.lower(), name.lower() if name.lower() in header.kinds else None)


def _folded(label: str, kind: str) -> str:
    return (words.sex_of(label) if (words.column_of(kind) or kind) == "sex" else None) or label.casefold()
