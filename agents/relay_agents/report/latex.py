"""A table as LaTeX that needs no package, in which a user's text stays text."""

import re
import unicodedata
from collections.abc import Iterable

from relay_agents.report.tables import Table
from relay_agents.report.wording import wrapped

_TABLE = r"""% Made by relay-gym, for \input. With pdflatex it needs no package.
\begin{table*}
\def\ascii#1{{\usefont{OT1}{cmtt}{m}{n}\char#1}}
% Scale box 0 down if its size #1 is more than #2.
\def\fit#1#2{\ifdim#1>#2\edef\by{\csname strip@pt\endcsname\dimexpr1pt*\dimexpr#2\relax/#1}%
  \sbox0{\vbox to\by\ht0{\vss\hbox to\by\wd0{%
    \pdfsave\pdfsetmatrix{\by\space0 0 \by}\rlap{\usebox0}\pdfrestore\hss}}}\fi}
\caption{CAPTION}
\label{tab:NAME}
\centering\footnotesize\setlength{\tabcolsep}{0.5em}\renewcommand{\arraystretch}{1.1}
\sbox0{\begin{tabular}[b]{COLUMNS}
\hline
ROWS
\hline
\end{tabular}}\fit{\wd0}{\linewidth}
\sbox0{\parbox[b]{\linewidth}{\centerline{\usebox0}\medskip\raggedright
NOTES
}}\fit{\ht0}{0.85\textheight}
\usebox0
\end{table*}
"""
# In letters. Longer text is broken into lines.
_HEADING, _FIGURE, _LABEL, _NOTE = 12, 18, 28, 70

_MATH = {
    "αβγδεζηθικλμ": "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu",
    "νξπρστυφχψω": "nu xi pi rho sigma tau upsilon phi chi psi omega",
    "ΓΔΘΛΞΠΣΦΨΩ": "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
    "±×≤≥≈∞†‡§·→": "pm times leq geq approx infty dagger ddagger mathsection cdot to",
}
_COMMANDS = {
    **{x: rf"$\{name}$" for row in _MATH for x, name in zip(row, _MATH[row].split(), strict=True)},
    **{each: rf"\{each}" for each in "&%#"},
    # TeX's own typewriter font has all of these. Others lack some, or come as Type 3 bitmaps.
    **{each: rf"\ascii{{{ord(each)}}}" for each in '_${}~^\\<>|"'},
    # At the start of a row, the \\ before it would take these for its own.
    **{each: f"{{{each}}}" for each in "[*"},
    **{"`": r"\`{}", "−": "$-$", "–": "{--}", "—": "{---}", "…": r"\ldots{}", "²": "$^2$"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "ł": r"\l{}", "’": "{'}"},
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def as_latex(table: Table, name: str, caption: str, notes: Iterable[str]) -> str:
    """A float across all columns of a page, with the notes beneath it."""
    first = next(iter(table.headings))
    sides = {key: "l" if key in (first, "limits") else "r" for key in table.headings}
    heads = (_cell(text, _HEADING, sides[key], "b") for key, text in table.headings.items())
    rows = [" & ".join(heads) + r" \\", r"\hline"]
    first_variant = next((line for line in table.lines if line.role == "variant"), None)
    for line in table.lines:
        rows += [r"\hline"] * (line is first_variant)
        cells = (
            _cell(line.cells[key], _LABEL if key == first else _FIGURE, side, "t")
            for key, side in sides.items()
        )
        rows.append(" & ".join(cells) + r" \\")
    parts = {
        "CAPTION": escaped(caption),
        "NAME": name,
        "COLUMNS": "".join(sides.values()),
        "ROWS": "\n".join(rows),
        "NOTES": "\n".join(rf"{escaped(wrapped(note, _NOTE))}\par" for note in notes),
    }
    return re.sub("|".join(parts), lambda found: parts[found[0]], _TABLE)


def _cell(text: str, width: int, side: str, anchor: str) -> str:
    lines = list(map(escaped, wrapped(text, width).split("\n")))
    if len(lines) == 1:
        return lines[0]
    stacked = r"\\".join(lines)
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}"


def escaped(text: str) -> str:
    """ASCII that prints as `text`, on one line. What LaTeX's fonts lack prints as [U+4E2D]."""
    words = unicodedata.normalize("NFC", " ".join(text.split()))
    apart = re.sub(r"([-',])(?=\1)", "\\1\n", words)  # a pair of these would become one sign
    return "{}".join("".join(map(_character, part)) for part in apart.split("\n"))


def _character(character: str) -> str:
    if character in _COMMANDS:
        return _COMMANDS[character]
    if " " <= character <= "~":
        return character
    parts = unicodedata.normalize("NFD", character)
    if parts[0].isascii() and parts[0].isalpha() and parts[1:] in _ACCENTS:
        return rf"\{_ACCENTS[parts[1:]]}{{{parts[0]}}}"
    return f"{{[}}U+{ord(character):04X}]"
