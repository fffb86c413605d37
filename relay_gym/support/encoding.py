"""Text for a console or a pipe whose encoding lacks some characters, as Windows's code pages do."""

import sys
import unicodedata

_STAND_INS = {"─": "-", "–": "-", "±": "~", "†": "+", "‡": "#", "§": "$", "…": "."}


def printable(text: str) -> str:
    """The text, with a stand-in for each character that `print` would fail on."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(each if each.encode(encoding, "ignore") else stand_in(each) for each in text)


def stand_in(character: str) -> str:
    """ASCII of the same width, so that a table stays in line."""
    if character in _STAND_INS:
        return _STAND_INS[character]
    if unicodedata.combining(character):
        return ""
    bare = unicodedata.normalize("NFD", character)[0]  # a letter without its accents
    wide = unicodedata.east_asian_width(character) in ("W", "F")
    return bare if bare.isascii() else "??" if wide else "?"
