"""Which encoding a text file has."""

import codecs
import re

from mortgp.errors import MortgpError
from mortgp.readers.decoding.locate import Location

WESTERN = "cp1252"
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# UTF-16 puts a zero byte beside each Latin letter.
_UNMARKED: dict[tuple[bool, ...], str] = {(False, True) * 2: "utf-16-le", (True, False) * 2: "utf-16-be"}
# Four accented letters in a row are another script, as is Japanese kana; the five last bytes are not in Windows-1252.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|\x83.\x83|[\x81\x8d\x8f\x90\x9d]")


def encoding_of(location: Location, head: bytes, asked: str | None) -> str:
    """That of the byte-order mark, else the one asked for, else UTF-8, else Windows-1252; tried on the whole file."""
    marked = (encoding for mark, encoding in _MARKS.items() if head.startswith(mark))
    encoding = next(marked, _UNMARKED.get(tuple(byte == 0 for byte in head[:4]))) or asked or "utf-8"
    try:
        "".encode(encoding)  # refuses a codec, such as hex, that is none of text
        for text in codecs.iterdecode(location.chunks(), encoding):
            _require_text("\0" not in text, location)
    except (UnicodeError, LookupError) as error:
        if asked:
            raise MortgpError(f"{location.path} cannot be read as {asked}: {error}.") from error
        _require_western(location)
        return WESTERN
    return encoding


def _require_text(is_text: bool, location: Location) -> None:
    if not is_text:
        raise MortgpError(f"{location.path} is not a text file. Save it as plain text in UTF-8.")


def _require_western(location: Location) -> None:
    """Refuse bytes which show that Windows-1252 would garble labels."""
    for chunk in location.chunks():
        _require_text(b"\0" not in chunk, location)
        if not chunk.isascii() and (
            _NOT_WESTERN.search(chunk) or not chunk.decode("utf-8", errors="ignore").isascii()
        ):
            lines = enumerate((line for part in location.chunks() for line in part.splitlines()), start=1)
            first = next(
                number for number, line in lines if line.decode("utf-8", errors="ignore").encode() != line
            )
            raise MortgpError(
                f"{location.path}: Line {first} is not UTF-8, and the file is not Windows-1252 either: "
                "it has another encoding, or mixes two. Save it as UTF-8, or for a table give `encoding`."
            )
