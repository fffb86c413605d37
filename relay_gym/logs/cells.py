"""The cells of a log: which are numbers and gaps, and which column a name means."""

import math
import re
import unicodedata
from collections.abc import Sequence

ANDROID_GAP = 2**31 - 1  # what it reports for a measurement that it lacks

DELIMITERS = ",;\t| "
BLANK = DELIMITERS + '"\n\x1a\N{NO-BREAK SPACE}'
_SUMMARY = re.compile(
    r"\b(totals?|sum|mean|average|avg|median)\b"
    r'|^\W*(std|st\.? ?dev|sd|variance|count|min(imum)?|max(imum)?)[.:"]*([,;\t|]| +[-\d])',
    re.IGNORECASE,
)
_MOST_LISTED = 60

Cells = Sequence[str]


def is_blank(cells: Cells) -> bool:
    return not "".join(cells).strip(BLANK)


def is_comment(cells: Cells) -> bool:
    first = cells[0] if cells else ""
    if first[:1] == "%":  # which may also start a label
        return not first[1:2].strip() and all(math.isnan(number(cell)) for cell in cells)
    return first[:3] == "```" or (first[:1] == "#" and not first[1:2].strip())


def _plain_number(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).strip().lower().removesuffix("db")
    return text.replace(",", ".").replace("\N{MINUS SIGN}", "-").replace("\N{INFINITY}", "inf")


def number(cell: str) -> float:
    """NaN if the cell holds none."""
    try:
        return float(_plain_number(cell))
    except ValueError:
        return math.nan


def measurement(cell: str) -> complex:
    """As `number`, but it may also be complex, or end in dBm."""
    text = _plain_number(cell).removesuffix("dbm")
    if not re.search(r"[\d.][ij]\)?$", text):  # to Python, (5) is complex too
        return number(text)
    text = re.sub(r"i(?=\)?$)", "j", re.sub(r" *([-+]) *", r"\1", text))
    try:
        return complex(text)
    except ValueError:
        return math.nan


def is_number(cell: str) -> bool:
    """Whether a cell looks like a value, in the search for the delimiter and the header."""
    if cell.rstrip().endswith(",") or "_" in cell:
        return False
    return not math.isnan(number(cell)) or bool(re.fullmatch(r"\s*\(?[-+\d.e ]*\d[ij]\)?\s*", cell))


def is_gap(cell: str) -> bool:
    """Whether a cell says that there is no value, as a mistyped number does not."""
    no_digits = not re.search(r"\d", cell) and math.isnan(number(cell))
    return no_digits or cell.lstrip().startswith("#") or number(cell) == ANDROID_GAP


def place_of(kind: str, row: int, column: int, name: str) -> str:
    """A cell in words. The `kind` of its row is "line" or "row", and `column` counts from 0."""
    return f"{kind} {row}, column {column + 1}" + f" ({name})" * bool(name)


def refuse_summary(first: str, last: str) -> None:
    if _SUMMARY.search(last) and not _SUMMARY.search(first):
        raise ValueError(f"the last row looks like a summary: remove {last.strip()[:100]!r}")


def column_of(header: Cells, name: str) -> int | None:
    """Where a name stands: to the letter, or else without regard to case, spaces and signs."""
    found = _places(header, name)
    if len(found) > 1:
        raise ValueError(f"columns {found[0] + 1} and {found[1] + 1} are both named {name!r}")
    return found[0] if found else None


def position(header: Cells, column: str) -> int:
    """A name comes before a position. Of a nested name, its end is enough."""
    if column.isdecimal() and column not in header:
        if not 1 <= int(column) <= len(header):
            raise ValueError(f"there is no column {column}: they count from 1 to {len(header)}")
        return int(column) - 1
    ends = [name.split(".", name.count(".") - column.count("."))[-1] for name in header]
    for names in (header, ends):
        if (found := column_of(names, column)) is not None:
            return found
    raise lacking(header, [column])


def has_columns(header: Cells, names: Sequence[str]) -> bool:
    """Whether each of these names has a column of its own."""
    found = [tuple(_places(header, name)) for name in set(names)]
    return all(found) and len(set(found)) == len(found)


def _places(header: Cells, name: str) -> list[int]:
    found = [at for at, cell in enumerate(header) if cell.strip() == name]
    return found or [at for at, cell in enumerate(header) if _plain(cell) == _plain(name)]


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold()) or name


def lacking(header: Cells, names: Sequence[str], advice: str = "") -> ValueError:
    """The error of a header that lacks some of these names."""
    missing = " or ".join(repr(name) for name in dict.fromkeys(names) if not _places(header, name))
    named = [repr(cell.strip()[:40]) for cell in header if cell.strip()]
    if not named:
        return ValueError(f"no header fits its {len(header)} column{'s' * (len(header) != 1)}")
    listed = ", ".join(named[:_MOST_LISTED]) + ", ..." * (len(named) > _MOST_LISTED)
    problem = f"there is no column {missing}" if missing else "both names mean the same column"
    return ValueError(f"{problem}: the columns are {listed}{advice}")


def stated_unit(name: str) -> str | None:
    """What a column's name says of its values: "db", "dbm" or "linear"."""
    words = re.findall(r"dBm?(?![a-z])|[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name.replace("dB", " dB"))
    for unit, signs in (
        ("linear", {"lin", "linear"}),
        ("dbm", {"dbm"}),
        ("db", {"db"}),
        ("dbm", {"rssi", "rsrp", "rss"}),
    ):
        if not signs.isdisjoint(word.lower() for word in words):
            return unit
    return "linear" if re.search("(?<!non)linear", name.lower()) else None
