"""`Draws`: values on (draw, series, age, year), held in memory or, if they are made in pieces, in a temporary file."""

import math
import mmap
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from mortgp.errors import MortgpError, log

USUAL_DRAWS, MIN_USUAL_DRAWS = 1000, 250
USUAL_VALUES = 62_500_000
# A sampler's draws depend on how many it is asked for, so a change of these two changes the draws of a seed.
PIECE_VALUES = 62_500_000  # 0.5 GB
MAX_VALUES_AT_ONCE = 500_000_000  # 4 GB
MAX_VALUES_A_SERIES = 125_000_000  # 1 GB, of which a table of bands needs a few times as much
_BLOCK_VALUES = 1_000_000

Sampler = Callable[[int, np.random.Generator], np.ndarray]
Rows = np.ndarray | list[int] | slice
Block = tuple[int, Rows, np.ndarray]  # the number of its first draw, its series, and its values
EVERY = slice(None)


class _Stream(np.random.Generator):
    """Random numbers that know which draw comes next. They reach a sampler through any others that wrap it."""

    first = 0


def first_draw(rng: np.random.Generator) -> int:
    """How many draws of this forecast were made before: where a sampler that takes stored ones in turn goes on."""
    return rng.first if isinstance(rng, _Stream) else 0


def draw_count(draws: int | None, grid_shape: tuple[int, ...]) -> int:
    """None is the usual number, which on a large grid is lower."""
    return draws or min(USUAL_DRAWS, max(MIN_USUAL_DRAWS, USUAL_VALUES // math.prod(grid_shape)))


def in_pieces(draws: int | None, grid_shape: tuple[int, ...]) -> bool:
    """Whether that many draws are made in pieces. None is the usual number."""
    limit = PIECE_VALUES if draws is None else MAX_VALUES_AT_ONCE
    return draw_count(draws, grid_shape) * math.prod(grid_shape) > limit


def require_room(draws: int | None, grid_shape: tuple[int, ...], folder: Path | None = None) -> None:
    """Refuse draws of which memory is unlikely to hold one series, or for which the disk has no room."""
    if in_pieces(draws, grid_shape):
        _require_room((draw_count(draws, grid_shape), *grid_shape), folder)


def _require_room(shape: tuple[int, ...], folder: Path | None) -> None:
    draws, cells = shape[0], math.prod(shape[2:])
    if draws * cells > MAX_VALUES_A_SERIES:
        raise MortgpError(
            f"{draws:,} draws of one series' {cells:,} cells would take {draws * cells * 8e-9:.1f} GB of memory. "
            f"Ask for at most {MAX_VALUES_A_SERIES // cells:,} draws, or select fewer ages or years."
        )
    place, size = folder or tempfile.gettempdir(), 8 * math.prod(shape)
    if size > (free := shutil.disk_usage(place).free):
        raise MortgpError(
            f"{draws:,} draws of {math.prod(shape[1:]):,} cells need {size / 1e9:.1f} GB of disk, and {place} has "
            f"{free / 1e9:.1f} GB free. Ask for fewer draws, or choose another {'out=' if folder else 'TMPDIR'}."
        )


class Draws:
    """Made once and read often, a series or a block at a time. Its file has no name, and goes with the process."""

    def __init__(
        self, shape: tuple[int, ...], blocks: Iterable[Block], on_disk: bool, folder: Path | None = None
    ) -> None:
        """`blocks` must fill the shape. The file lies in `folder`, by default the system's temporary one."""
        self.shape, self.on_disk, self._folder = shape, on_disk, folder
        if on_disk:
            self._spill(blocks)
            return
        self._values = np.empty(shape)
        for first, rows, values in blocks:
            self._values[first : first + len(values), rows] = values

    @classmethod
    def of(cls, values: np.ndarray) -> "Draws":
        """Of an array, which is not copied."""
        draws = cls((0,), (), False)
        draws.shape, draws._values = values.shape, values
        return draws

    @classmethod
    def sampled(
        cls,
        sample: Sampler,
        draws: int | None,
        grid_shape: tuple[int, ...],
        rng: np.random.Generator,
        folder: Path | None,
    ) -> "Draws":
        """From one call of a model's sampler, or from a call a piece."""
        shape = (draw_count(draws, grid_shape), *grid_shape)
        if not in_pieces(draws, grid_shape):
            return cls.of(sample(shape[0], rng))
        return cls(shape, _pieces(sample, shape, _Stream(rng.bit_generator)), True, folder)

    def derived(
        self, blocks: Iterable[Block], grid_shape: tuple[int, ...] | None = None, count: int = 0
    ) -> "Draws":
        """Draws of something else, by default as many and on the same grid."""
        shape = (count or len(self), *(grid_shape or self.shape[1:]))
        return Draws(shape, blocks, self.on_disk and math.prod(shape) > PIECE_VALUES, self._folder)

    def __len__(self) -> int:
        return self.shape[0]

    def view(self) -> np.ndarray:
        """All values, not to be written to. A file is mapped anew, so what is read leaves memory with the view."""
        if not self.on_disk:
            return self._values
        draws, series, *cells = self.shape
        mapped = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.frombuffer(mapped).reshape(series, draws, *cells).swapaxes(0, 1)

    def series(self, row: int) -> np.ndarray:
        """On (draw, age, year)."""
        return self.view()[:, row]

    def by_series(self) -> Iterator[np.ndarray]:
        return map(self.series, range(self.shape[1]))

    def by_draws(self, rows: Rows = EVERY) -> Iterator[tuple[int, np.ndarray]]:
        """A few draws of some series at a time, each block after the number of its first draw."""
        step = self.block_size(rows)
        for first in range(0, len(self), step):
            yield first, self.view()[first : first + step, rows]

    def block_size(self, rows: Rows) -> int:
        """How many draws of these series make a block."""
        return max(1, _BLOCK_VALUES // (np.arange(self.shape[1])[rows].size * math.prod(self.shape[2:])))

    def _spill(self, blocks: Iterable[Block]) -> None:
        """Each series lies together in the file, since most readers need all its draws and no other's."""
        _require_room(self.shape, self._folder)
        self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for block in blocks:
            self._write(*block)
            del block  # before the next is made

    def _write(self, first: int, rows: Rows, values: np.ndarray) -> None:
        try:
            with open(self._file.fileno(), "wb", closefd=False) as file:
                for row, series in zip(np.arange(self.shape[1])[rows], values.swapaxes(0, 1), strict=True):
                    file.seek(8 * (int(row) * len(self) + first) * math.prod(self.shape[2:]))
                    file.write(np.ascontiguousarray(series, dtype=float).data)
        except OSError as error:
            place = self._folder or tempfile.gettempdir()
            raise MortgpError(f"Cannot keep the draws in {place}: {error.strerror}.") from error


def _pieces(sample: Sampler, shape: tuple[int, ...], rng: _Stream) -> Iterator[Block]:
    step, opening = max(2, PIECE_VALUES // math.prod(shape[1:])), np.empty(0)
    for first in range(0, shape[0], step):
        rng.first, count = first, min(step, shape[0] - first)
        values = sample(count, rng)
        if values.shape != (wanted := (count, *shape[1:])):
            raise MortgpError(
                f"The model's sample({count}, rng) gave the shape {values.shape}, not {wanted}."
            )
        if not first:
            opening = values[:2].copy()
        elif first == step and np.array_equal(values[0], opening[0]) and not np.array_equal(*opening):
            log.warning(
                f"The model's sample(n, rng) gives the same draws at every call, so only {step:,} of the "
                f"{shape[0]:,} differ. It should choose among stored draws with rng."
            )
        yield first, EVERY, values
        del values
