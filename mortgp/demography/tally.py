"""One notice for all that a request's tables needed."""

from collections import Counter
from threading import Lock

from mortgp.errors import log


class Tally:
    """Counts by population, which threads may add. The notice is given once, when every population is in."""

    def __init__(self, populations: int, caveat: str) -> None:
        self._populations, self._caveat = populations, caveat
        self._counts: dict[int, tuple[int, Counter[str]]] = {}
        self._lock, self._told = Lock(), False

    def add(self, whole: int, tables: int, done: Counter[str]) -> None:
        """Of so many tables, `done` says how many needed what."""
        with self._lock:
            self._counts[whole] = tables, done
            if len(self._counts) == self._populations:
                self.tell()

    def tell(self) -> None:
        """Give the notice now: for a request that reads only some populations."""
        counts = [self._counts[whole] for whole in sorted(self._counts)]
        tables, done = sum(n for n, _ in counts), sum((done for _, done in counts), Counter[str]())
        parts = "; ".join(f"{n:,} {what}" for what, n in done.items())
        notice = f"{self._caveat} {f'Of {tables:,} life tables, {parts}.' if done else ''}".strip()
        if notice and not self._told:
            log.warning(notice, extra={"topics": {self._caveat, *done} - {""}})
        self._told = True
