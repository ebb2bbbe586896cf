"""Labels in scripts that matplotlib's own font lacks."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from weakref import WeakKeyDictionary

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontEntry, FontProperties, findSystemFonts, fontManager, weight_dict
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from mortgp.errors import log, said_once

_NO_FONT = (
    "No installed font has all the letters of the labels, so numbers stand for them in plots. Install a font of "
    "their script, such as Noto Sans: on Debian or Ubuntu, fonts-noto-cjk for Japanese, Chinese and Korean, and "
    "fonts-noto-core for others. %s"
)
_WORDS = re.compile(r"[^\x00-\x7f]+(?:[ \n]+[^\x00-\x7f]+)*")  # beyond ASCII, perhaps wrapped
_REGULAR = 400  # a font's weight
_KEYS: WeakKeyDictionary[Figure, str] = WeakKeyDictionary()


def legible(figure: Figure) -> Figure:
    """The finished figure, with installed fonts behind its own. Words that none can draw become numbers.

    The change is in the figure's texts, so it holds whenever and however the figure is saved.
    """
    lacking = {text: letters for text in figure.findobj(Text) if (letters := _lacking(text))}
    if not lacking:
        return figure
    families, undrawn = _fallbacks(set().union(*lacking.values()))
    for text in lacking:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if undrawn:
        _KEYS[figure] = _number(figure, list(lacking), undrawn)
        title = figure.get_suptitle()
        log.warning(_NO_FONT, f"In {f'the plot {title!r}' if title else 'this plot'}, {_KEYS[figure]}.")
    return figure


def key_of(figure: Figure) -> str:
    """What the numbers that `legible` put in a figure stand for; empty if it put none."""
    return _KEYS.get(figure, "")


@contextmanager
def keys_in_page() -> Iterator[None]:
    """Give one notice for all the figures of a page, which prints each one's key."""

    def without_key(record: logging.LogRecord) -> bool:
        if record.msg == _NO_FONT:
            record.args = ("The report has a key under each plot.",)
        return True

    log.addFilter(without_key)
    try:
        with said_once():
            yield
    finally:
        log.removeFilter(without_key)


def _lacking(text: Text) -> set[str]:
    letters = {x for x in text.get_text() if not x.isascii()}
    for family in text.get_fontfamily() if letters else ():
        letters -= _drawn_by(fontManager.findfont(FontProperties(family=[family])), letters)
    return letters


def _drawn_by(file: str, letters: set[str]) -> set[str]:
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):  # removed since it was listed
        return set()
    return {x for x in letters if font.get_char_index(ord(x))}


def _fallbacks(letters: set[str]) -> tuple[list[str], set[str]]:
    """Few families that draw these letters between them, and the letters that are left."""
    offers = [(font, _drawn_by(font.fname, letters)) for font in _installed()]
    families = []
    while any(drawn & letters for _, drawn in offers):
        font, drawn = max(offers, key=lambda offer: len(offer[1] & letters))
        if _from_regular(font):  # a family with no regular weight, of which matplotlib would warn
            fontManager.ttflist.append(replace(font, weight=_REGULAR))
        families.append(font.name)
        letters = letters - drawn
    return families, letters


def _installed() -> list[FontEntry]:
    """An upright font of each family, with the sans-serif ones first."""
    # Matplotlib lists the fonts once and for all, and so misses one that was installed on our advice.
    for file in sorted(set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):  # not a font that it can use
            fontManager.addfont(file)
    families: dict[str, FontEntry] = {}
    for font in sorted(fontManager.ttflist, key=_from_regular):
        boxes = "lastresort" in font.name.lower().replace(" ", "")  # has a placeholder for every letter
        if font.style == "normal" and not boxes and not getattr(font, "index", 0):
            families.setdefault(font.name, font)
    return sorted(
        families.values(), key=lambda x: (not re.search("Sans|Gothic", x.name), _from_regular(x), x.name)
    )


def _from_regular(font: FontEntry) -> int:
    return abs(int(weight_dict.get(str(font.weight), font.weight)) - _REGULAR)


def _number(figure: Figure, texts: list[Text], letters: set[str]) -> str:
    """Put a number for all words that have any of these letters, and give the key."""
    numbers: dict[str, str] = {}

    def number(words: re.Match[str]) -> str:
        if letters.isdisjoint(words[0]):
            return words[0]
        return numbers.setdefault(words[0].replace("\n", ""), f"[{len(numbers) + 1}]")

    for axis in figure.findobj(Axis):  # which writes its labels anew at every drawing
        labels = [label.get_text() for label in axis.get_ticklabels()]
        if not letters.isdisjoint("".join(labels)):
            axis.set_ticks(axis.get_ticklocs(), [_WORDS.sub(number, label) for label in labels])
    for text in texts:
        text.set_text(_WORDS.sub(number, text.get_text()))
    return ", ".join(f"{mark} is {words}" for words, mark in numbers.items())
