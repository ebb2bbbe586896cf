"""A kernel's structure as text, such as `matern52(age)*walk(year)+matern12(cohort)`, and its neighbours."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

from gpytorch.kernels import Kernel, MaternKernel

from mortgp.errors import MortgpError, unknown
from mortgp.gp import kernels

Product = Mapping[str, tuple[str, str]]  # by the Term's slot, a kernel's name and what it is of

EXAMPLE = "matern52(age)*walk(year)+matern12(cohort)"
MAX_TERMS = 5  # beyond which a search adds none
_AXES = ("age", "year", "cohort")
_SLOTS = ("series", *_AXES)
_ON_AXES: dict[str, Callable[[], Kernel]] = {
    "rbf": partial(kernels.stationary, "rbf"),
    "matern52": partial(kernels.stationary, "matern52"),
    "matern32": partial(kernels.stationary, "matern32"),
    "matern12": lambda: MaternKernel(nu=0.5).double(),
    "white": kernels.WhiteNoise,
    "walk": kernels.RandomWalk,
    "drift": kernels.Drift,
    "improvement": kernels.Improvement,
}
_ON_SERIES: dict[str, Callable[[], Kernel]] = {
    "own": kernels.Independent,
    "coupled": partial(kernels.LowRank, 1, diagonal=True),
}
_FACTOR = re.compile(r"\s*(\w+)\s*\(\s*(\w[\w .-]*?)\s*\)\s*")

# What a search tries. The first of an axis is the one that it multiplies a term by.
_TRIED = {
    "year": ("walk", "matern52", "matern12", "improvement", "white"),
    "cohort": ("matern12", "matern52", "walk", "white"),
    "age": ("matern52", "rbf", "matern12"),
}
_FIRST = "matern52(age)*matern52(year)"
_ADDED = "matern12(cohort)+matern52(age)+walk(year)+matern52(age)*walk(year)+matern52(age)*white(year)"


def canonical(text: str) -> str:
    """The one spelling of all that differ by spaces and order."""
    return _written(_read(text))


def build(text: str) -> Kernel:
    """A sum of `Term`s, each named by its axes."""
    terms, seen = [], Counter[str]()
    for product in _read(text):
        seen[name := "_".join(axis for axis in _AXES if axis in product)] += 1
        slots = {slot: _kernel(*factor) for slot, factor in product.items()}
        terms.append(kernels.Term(**slots, name=name if seen[name] == 1 else f"{name}_{seen[name]}"))
    return sum(terms[1:], terms[0])


def first(factors: Sequence[str]) -> str:
    """Where a search starts, if one fit spans several levels of these factors."""
    return f"coupled(series)*{_FIRST}" if factors else _FIRST


def neighbours(text: str, factors: Sequence[str]) -> list[list[str]]:
    """The structures one step away, by kind of step: add a term, prune, change a kernel, and multiply a term."""
    terms = _read(text)

    def changed(change: Callable[[Product], Iterable[Product]]) -> list[list[Product]]:
        return [[*terms[:at], new, *terms[at + 1 :]] for at, old in enumerate(terms) for new in change(old)]

    def swapped(axis: str, term: Product) -> list[Product]:
        return [{**term, axis: (name, axis)} for name in _TRIED[axis] if axis in term]

    added = _read(_ADDED) if len(terms) < MAX_TERMS else []
    sharing: list[Product] = []
    if factors:
        added += [{**term, "series": ("own", "series")} for term in added]
        sharing = [{}, *({"series": (name, "series")} for name in _ON_SERIES)]
        sharing += [
            {"series": ("shared", x)} for x in factors if len(factors) > 1 and _FACTOR.fullmatch(f"_({x})")
        ]
    steps = [
        [[*terms, term] for term in added],
        [[*terms[:at], *terms[at + 1 :]] for at in range(len(terms))]
        + changed(lambda term: [_without(term, axis) for axis in _AXES if axis in term]),
        changed(lambda term: [{**_without(term, "series"), **x} for x in sharing]),
        *(changed(partial(swapped, axis)) for axis in _TRIED),
        changed(lambda term: [{**term, x: (_TRIED[x][0], x)} for x in _AXES if x not in term]),
    ]
    found = [dict.fromkeys(map(_written, filter(_is_sound, step))) for step in steps]
    return [[other for other in step if other != _written(terms)] for step in found]


def _read(text: str) -> list[Product]:
    return [_product(term) for term in text.split("+")]


def _product(text: str) -> Product:
    found = {}
    for factor in text.split("*"):
        if not (match := _FACTOR.fullmatch(factor)):
            raise MortgpError(
                f"Cannot read '{factor.strip()}' as a kernel and its axis. Write a sum of products, as in {EXAMPLE}"
            )
        name, over = match.groups()
        if name not in (known := [*_ON_AXES, *_ON_SERIES, "shared"]):
            raise unknown("kernel", name, known)
        if name != "shared" and over not in (allowed := _AXES if name in _ON_AXES else ["series"]):
            raise unknown(f"axis of {name}:", over, allowed)
        if (slot := over if name in _ON_AXES else "series") in found:
            raise MortgpError(f"The term {text.strip()} has two kernels over {slot}, and can take one.")
        found[slot] = name, over
    if not _without(found, "series"):
        raise MortgpError(f"The term {text.strip()} needs a kernel over age, year or cohort.")
    return found


def _written(terms: Iterable[Product]) -> str:
    def order(term: Product) -> tuple[list[int], str]:
        return [at for at, axis in enumerate(_AXES) if axis in term], text(term)

    def text(term: Product) -> str:
        return "*".join("{}({})".format(*term[slot]) for slot in _SLOTS if slot in term)

    return "+".join(map(text, sorted(terms, key=order)))


def _kernel(name: str, over: str) -> Kernel:
    return kernels.Shared(over) if name == "shared" else (_ON_AXES | _ON_SERIES)[name]()


def _without(term: Product, slot: str) -> Product:
    return {key: factor for key, factor in term.items() if key != slot}


def _is_sound(terms: Sequence[Product]) -> bool:
    """No term is empty or there twice, and something changes over the years, so that the bands can widen."""
    return (
        all(_without(term, "series") for term in terms)
        and len({_written([term]) for term in terms}) == len(terms)
        and any("year" in term or "cohort" in term for term in terms)
    )
