"""A comparison's table as CSV."""

import csv
import io
from typing import Any

from relay_agents.report import wording
from relay_agents.results.ranking import Row
from relay_agents.results.results import FORMAT_VERSION, Results
from relay_gym.scenario.limits import LIMITS

_AS_THEY_ARE = ("outage", "delay", "power", "seeds", "seeds_keeping", "keeps_limits", "exact")


def as_csv(result: Results) -> str:
    return table_text([_line(result, row) for row in result.rows])


def table_text(lines: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerows([*map(dict.keys, lines[:1]), *(map(_inert, line.values()) for line in lines)])
    return text.getvalue()


def _line(result: Results, row: Row) -> dict[str, Any]:
    point = result.points[row.point]
    low, high = row.interval or (None, None)
    return {
        "field": result.field,
        "value": _cell(point.value),
        "policy": row.policy,
        "label": row.label,
        "variant": row.variant,
        "throughput": row.throughput,
        "throughput_low": low,
        "throughput_high": high,
        "share": row.share,
        "worst_seed": row.worst_seed,
        "worst_share": row.worst_share,
        **{name: getattr(row, name) for name in _AS_THEY_ARE},
        "broken": " ".join(row.broken),
        "needs": wording.settings(row.needs),
        "reference": point.reference.throughput,
        "reference_kind": point.reference.name,
        "version": FORMAT_VERSION,
        "error": row.error,
        "outage_ratio": row.outage_ratio,
        "reference_error": point.reference.error,
        "reference_sees_more": point.reference.sees_more,
        **{f"{limit.name}_excess": row.excess.get(limit.name) for limit in LIMITS},
        **{name: _cell(value) for name, value in result.swept_at(point).items()},
    }


def _cell(value: Any) -> Any:
    return wording.setting(value) if isinstance(value, tuple) else value


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
