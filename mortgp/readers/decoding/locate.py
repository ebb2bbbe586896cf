"""Finding a source's files in a folder or a zip, and saying what is missing."""

import bz2
import glob
import gzip
import hashlib
import lzma
import os
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mortgp.data.request import Names, chosen_names
from mortgp.errors import MissingFiles, MortgpError, listing
from mortgp.files import PathLike
from mortgp.readers.decoding.limits import require_file_size, require_unzipped_size, require_zip_size

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
_CHUNK = 1 << 20


class SeveralTables(MortgpError):
    """A file holds more than one table, and none was named."""


@dataclass(frozen=True)
class Location:
    """A file, or a member of a zip file."""

    file: Path
    member: str = ""
    label: str = ""  # what messages and the provenance call it, if not by its name

    @property
    def path(self) -> Path:
        return self.file / self.member

    def read(self) -> bytes:
        """The bytes as they are stored."""
        with self._stored() as stream:
            return stream.read()

    def head(self) -> bytes:
        """Enough of the content to tell its format."""
        with self.content() as stream:
            return stream.read(4096)

    def sha256(self) -> str:
        with self._stored() as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    @contextmanager
    def content(self) -> Iterator[Any]:
        """A stream of the bytes, with gzip, bzip2 or xz undone."""
        with self._stored() as stream, ExitStack() as stack:
            packing = next(
                (module for mark, module in _PACKED.items() if stream.peek(6).startswith(mark)), None
            )
            yield stack.enter_context(packing.open(stream)) if packing else stream

    def chunks(self) -> Iterator[bytes]:
        """The content piece by piece, each ending with a line. Packed content declares no size, so it is counted."""
        size = 0
        with self.content() as stream:
            while chunk := stream.read(_CHUNK) + stream.readline(_CHUNK):
                require_unzipped_size(self.path, size := size + len(chunk))
                yield chunk

    @contextmanager
    def _stored(self) -> Iterator[Any]:
        try:
            with ExitStack() as stack:
                if self.member:
                    archive = stack.enter_context(zipfile.ZipFile(self.file))
                    require_zip_size(self.path, archive, self.member)
                    yield stack.enter_context(archive.open(self.member))
                else:
                    require_file_size(self.file)
                    yield stack.enter_context(self.file.open("rb"))
        except (OSError, EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError) as error:
            raise MortgpError(
                f"Cannot read {self.path}: {getattr(error, 'strerror', None) or error}."
            ) from error


def table_in(file: Path, member: str | None) -> Location:
    """The file, or if it is a zip and no workbook, its only member or the one named."""
    location = Location(file)
    if not (location.head().startswith(b"PK\x03\x04") and zipfile.is_zipfile(file)):
        return location
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if "[Content_Types].xml" in names or "mimetype" in names:
        return location
    if member in names or len(names) == 1:
        return Location(file, member if member in names else names[0])
    raise SeveralTables(f"{file} holds the files {listing(names)}. Unpack it, or name one in `sheet`.")


def files_under(path: PathLike, depth: int = 3) -> list[Location]:
    """The file itself, or those up to `depth` levels inside the folder. A zip is a folder of its members."""
    root = Path(path).expanduser().absolute()
    if around := [x for x in root.parents if x.suffix.lower() == ".zip" and x.is_file()]:
        return [member for member in files_under(around[0]) if member.path.is_relative_to(root)]
    files = [root, *(file for n in range(depth) for file in sorted(root.glob("*" + "/*" * n)))]
    found = []
    for file in files:
        if not file.is_file() or file.name.startswith("._"):
            continue
        if file.suffix.lower() != ".zip":
            found.append(Location(file))
            continue
        try:
            with zipfile.ZipFile(file) as archive:
                found += [Location(file, name) for name in sorted(archive.namelist())]
        except (OSError, zipfile.BadZipFile) as error:
            raise MortgpError(f"{file} does not open as a zip. Download it again, or remove it.") from error
    return found


def named_files(path: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files that a path, a pattern or a list of them names, each once."""
    files: list[Path] = []
    for item in [path] if isinstance(path, str | os.PathLike) else path:
        file = Path(item).expanduser()
        if file.is_dir():
            raise MortgpError(f"{file} is a folder. Name a file, or a pattern such as {file / '*.csv'}.")
        # Path.glob takes no absolute pattern.
        matches = [file] if file.exists() else sorted(map(Path, glob.glob(str(file), recursive=True)))  # noqa: PTH207
        if not matches:
            raise MissingFiles(f"There is no file {file.absolute()}.")
        files += [match.resolve() for match in matches]
    if not files:
        raise MissingFiles("No table was named. Give a CSV file, a pattern or a list of them.")
    return list(dict.fromkeys(files))


def named_locations(path: PathLike | Iterable[PathLike]) -> list[Location]:
    return [Location(file) for file in named_files(path)]


def the_one(copies: Sequence[Location]) -> Location:
    """The file of which these are copies. Two vintages are refused, since either might be meant."""
    for other in copies[1:]:
        if other.read() != copies[0].read():
            raise MortgpError(f"{copies[0].path} and {other.path} differ. Keep one of them in the folder.")
    return copies[0]


def chosen_countries(
    asked: Names | None, present: Collection[str], *, source: str, path: PathLike, files: str
) -> list[str]:
    """The countries asked for, or all that are present. In `files`, XXX stands for a country's code."""
    countries = sorted(present) if asked is None else chosen_names("countries", asked)
    absent = [country for country in countries if country not in present]
    if countries and not absent:
        return countries
    root = Path(path).expanduser().absolute()
    wanted = files.replace("XXX", absent[0]) if len(absent) == 1 else f"{files}, XXX being the country"
    raise MissingFiles(
        f"No {source} files{f' for {listing(absent)}' if absent else ''} in {root}"
        f"{'' if root.exists() else ', which does not exist'}.\n"
        f"Looked for {wanted}.\n"
        "Download them from https://www.mortality.org (free registration) into that folder.\n"
        f"Countries there: {listing(sorted(present), 60) or 'none'}."
    )
