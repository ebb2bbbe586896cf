"""Finding a source's files in a folder or a zip, and saying what is missing."""

import glob
import os
import zipfile
import zlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from mortgp.data.request import Names, chosen_names
from mortgp.errors import MissingFiles, MortgpError, listing
from mortgp.files import PathLike
from mortgp.readers.decoding.limits import require_file_size, require_zip_size


@dataclass(frozen=True)
class Location:
    """A file, or a member of a zip file."""

    file: Path
    member: str = ""

    @property
    def path(self) -> Path:
        return self.file / self.member

    def read(self) -> bytes:
        try:
            if not self.member:
                require_file_size(self.file)
                return self.file.read_bytes()
            with zipfile.ZipFile(self.file) as archive:
                require_zip_size(self.path, archive, self.member)
                return archive.read(self.member)
        except (OSError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
            raise MortgpError(f"Cannot read {self.path}: {getattr(error, 'strerror', error)}.") from error


def files_under(path: PathLike) -> list[Location]:
    """The file itself, or those up to three levels inside the folder; a zip stands for its members."""
    root = Path(path).expanduser().absolute()
    files = [root, *(file for level in ("*", "*/*", "*/*/*") for file in sorted(root.glob(level)))]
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
