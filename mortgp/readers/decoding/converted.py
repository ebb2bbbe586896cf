"""What a decoder makes of a file that is no grid of cells."""

from dataclasses import dataclass
from itertools import chain

import pandas as pd

from mortgp.readers.decoding.sheets import Rows, as_text


@dataclass(frozen=True)
class Converted:
    """A frame to be read as any table is, with its column names as the header."""

    frame: pd.DataFrame
    notices: tuple[str, ...] = ()
    credits: tuple[str, ...] = ()

    def rows(self, decimal: str | None) -> Rows:
        cells = self.frame.astype(object).where(self.frame.notna(), None)
        return as_text(chain([cells.columns], cells.itertuples(index=False)), decimal)
