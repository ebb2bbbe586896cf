"""What a decoder makes of a file that is no grid of cells."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Converted:
    """A frame to be read as any table is, with its column names as the header."""

    frame: pd.DataFrame
    notices: tuple[str, ...] = ()
    credits: tuple[str, ...] = ()
