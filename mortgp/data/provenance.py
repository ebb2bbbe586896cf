"""Where data came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mortgp.data.coverage import jointly


@dataclass(frozen=True)
class Provenance:
    """Where data came from and what was done to them."""

    sources: Mapping[str, str] = field(default_factory=dict)  # file name -> SHA-256
    notices: tuple[str, ...] = ()
    simulated: bool = False
    all_causes: bool | None = None  # whether the series hold every death; None if unknown
    bridged_to: int | None = None  # the last year that comparability ratios carried into earlier ones
    borrowed: bool = False  # whether the counts are a reference's, under a scheme's labels
    credits: tuple[str, ...] = ()  # what the sources ask to be said wherever their data are shown
    columns: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # file name -> header -> reading
    intact: Mapping[str, bool | None] = field(default_factory=dict)  # `all_causes` where none was lost
    summed: bool = False  # whether causes were added up

    @classmethod
    def joined(cls, records: Sequence["Provenance"]) -> "Provenance":
        """The record of combined data. Different files of one name are told apart by their hashes."""
        sources: dict[str, str] = {}
        for name, digest in (item for record in records for item in record.sources.items()):
            sources[name if sources.get(name, digest) == digest else f"{name} ({digest[:8]})"] = digest
        return cls(
            sources=sources,
            notices=tuple(dict.fromkeys(notice for record in records for notice in record.notices)),
            simulated=any(record.simulated for record in records),
            all_causes=jointly(record.all_causes for record in records),
            summed=any(record.summed for record in records),
            bridged_to=max((record.bridged_to or 0 for record in records), default=0) or None,
            borrowed=any(record.borrowed for record in records),
            credits=tuple(dict.fromkeys(credit for record in records for credit in record.credits)),
            columns={name: read for record in records for name, read in record.columns.items()},
        )
