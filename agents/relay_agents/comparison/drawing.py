"""What the plots of a comparison share.

A labelled line holds true numbers, since they are exported. Whatever else needs a place in the
legend gets it from `add_key`.
"""

import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from relay_agents.comparison.results import Results, Row, mark, marks, ranked
from relay_agents.report.relays import LOOKS, tag_of
from relay_agents.report.wording import shorten, wrapped
from relay_baselines.plot_style import BLUE, GREEN, GREY, PURPLE, SKY

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The keywords of `Axes.plot` that set a policy apart.
Look = dict[str, Any]

_OWN_COLOURS = (BLUE, GREEN, PURPLE, SKY, "#332288", "#117733")
_OWN_MARKERS = "o<>hH"
_LINE_STYLES = ("-", "-.", ":", (0, (6, 1, 1, 1, 1, 1)))
_PERCENT_TICKS = (0, 50, 80, 90, 95, 98, 99, 100, 101, 102, 105, 110, 120, 150, 200)
_EVEN_WITHIN = 0.01  # of the reference: an axis of shares is linear there


def looks(result: Results) -> dict[str, Look]:
    """Alike in every panel. Policies that share a marker differ in their lines, for grey print."""
    own = zip(itertools.cycle(_OWN_COLOURS), itertools.cycle(_OWN_MARKERS))
    found: dict[str, Look] = {}
    for policy in dict.fromkeys(run.policy for run in result.runs):
        colour, marker = LOOKS.get(policy) or next(own)
        twins = sum(each["marker"] == marker for each in found.values())
        line, size = _LINE_STYLES[twins % len(_LINE_STYLES)], 8 if marker == "*" else 5.5
        found[policy] = {"color": colour, "marker": marker, "ls": line, "ms": size}
    return found


def plotted_name(result: Results, row: Row, parting: str = ": ") -> str:
    """With a few words on a policy of the paper, after `parting`."""
    text = shorten(row.label)
    if any(shorten(x.label) == text and x.label != row.label for x in result.rows):
        text = wrapped(row.label, len(text))  # a legend and an export know a curve by its name
    # matplotlib leaves out of a legend any label that starts with an underscore.
    label = f"{' ' * text.startswith('_')}{text}{mark(result, row)}"
    tag = tag_of(row.label) if row.kind == "baseline" and row.label != row.policy else None
    return label if tag is None else f"{label}{parting}{tag}"


def hollow(look: Look) -> Look:
    """For the markers that are laid over a curve where it is over a limit."""
    return look | {"ls": "", "mfc": "white"}


def add_key(axes: "Axes", label: str, style: str = " ", **options: Any) -> None:
    """An entry of the legend that is no curve."""
    axes.plot([], [], style, label=label, **{"color": GREY, **options})


def add_footnotes(
    axes: "Axes", result: Results, points: Iterable[int], over: str = "hollow", marker: str = "o"
) -> None:
    """The keys that the rows of these points need. `over` is how those over a limit look."""
    rows = [row for at in points for row in ranked(result, at)]
    if any(row.broken for row in rows):
        add_key(axes, f"{over}: over the limit", marker, mfc="white")
    for changes, sign in marks(result).items():
        if any(mark(result, row) == f" {sign}" for row in rows):
            add_key(axes, f"{sign} with {changes}")


def scale_x_by_log(axes: "Axes", span: float) -> None:
    """With plain numbers as labels. `span` is the ratio of the axis's ends."""
    from matplotlib.ticker import LogLocator, NullFormatter

    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if span < 500 else (1,)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def scale_as_shares(axes: "Axes", name: str) -> None:
    """Logarithmic in the distance from 100%, so that 99% shows without cutting off 50%."""
    axes.set_yscale(
        "function",
        functions=(
            lambda share: np.arcsinh((share - 1) / _EVEN_WITHIN),
            lambda height: 1 + _EVEN_WITHIN * np.sinh(height),
        ),
    )
    axes.update_datalim([(0, 1 - _EVEN_WITHIN), (0, 1)], updatex=False)
    axes.autoscale_view()
    low, high = axes.get_ylim()
    ticks = [tick for tick in _PERCENT_TICKS if low <= tick / 100 <= high]
    axes.set_yticks([tick / 100 for tick in ticks], [f"{tick}%" for tick in ticks])
    axes.set_ylabel(f"share of the {name}", fontsize=10)
