"""One notice for all that a request's tables needed."""

from collections import Counter
from threading import Lock

from mortgp.errors import log

_NEGLIGIBLE, _DECISIVE = 0.005, 0.25  # shares of one population's tables


class Assumed(str):
    """What was done to a table, where that puts an assumption in place of all its old ages."""


class Tally:
    """Counts by population, which threads may add. The notice is given once, when every population is in."""

    def __init__(self, populations: int, caveat: str, drawn: bool) -> None:
        """Tables that are `drawn` are averaged. Of observed ones, each is a result, and none is negligible."""
        self._populations, self._caveat, self._drawn = populations, caveat, drawn
        self._counts: dict[int, tuple[int, Counter[str]]] = {}
        self._doubts: dict[int, str] = {}
        self._lock, self._told = Lock(), False

    def add(self, whole: int, tables: int, done: Counter[str], doubt: str = "") -> None:
        """Of so many tables, `done` says how many needed what. Of the `doubt`s, the first is given."""
        with self._lock:
            if doubt:
                self._doubts[whole] = doubt
            self._counts[whole] = tables, done
            if len(self._counts) == self._populations:
                self.tell()

    def tell(self) -> None:
        """Give the notice now: for a request that reads only some populations."""
        counts = [self._counts[whole] for whole in sorted(self._counts)]
        tables, done = sum(n for n, _ in counts), sum((done for _, done in counts), Counter[str]())
        parts = "; ".join(f"{n:,} {what}" for what, n in done.items())
        notice = f"{self._caveat} {f'Of {tables:,} life tables, {parts}.' if done else ''}".strip()
        topics = {self._caveat, *done} - {""}
        if done:
            share = max(own.total() / n for n, own in counts)
            assumed = max(
                sum(own[what] for what in own if isinstance(what, Assumed)) / n for n, own in counts
            )
            if assumed >= _DECISIVE:
                topics |= {"decisive", "not negligible"}
                notice += (
                    f" That is {assumed:.0%} of one population's tables, so this assumption, and not its data, drives "
                    "its results at the old ages. A small population should borrow through scheme_basis (task.scheme)."
                )
            elif self._drawn and share < _NEGLIGIBLE:
                notice += f" That is under {_NEGLIGIBLE:.1%} of any population's tables, and negligible."
            elif self._drawn:
                topics.add("not negligible")  # so that an earlier, negligible count does not hide it
        if self._doubts and not self._told:
            others = len(self._doubts) - 1
            more = f" The same holds for {others:,} more of the populations." if others else ""
            log.warning(self._doubts[min(self._doubts)] + more, extra={"topics": {"not human"}})
        if notice and not self._told:
            log.warning(notice, extra={"topics": topics})
        self._told = True
