"""The states in which a policy loses most, as a record and as a table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from relay_agents.report.relays import costliest
from relay_agents.report.tables import Line, Table
from relay_agents.report.wording import number, percent
from relay_baselines.exact import Regret
from relay_baselines.exact.blame import main_causes

_STATES = 8

ABOUT = (
    "A state's loss is how often the policy is there, times what its choices there cost against "
    "the best ones, with any limits at their optimal prices. Where a policy passes a limit or "
    "leaves it unused, a column has the states that move its figure most from the optimum's."
)


@dataclass(frozen=True)
class CostlyState:
    """A state in words, with its entries in `Regret.visits`, `by_state` and `by_limit`."""

    state: str
    visits: float
    loss: float
    by_limit: dict[str, float]


def costly_states(found: Regret) -> list[CostlyState]:
    states = [] if found.mostly_limits else costliest(found, _STATES)
    states += [each for x in found.causes.values() for each in main_causes(x, _STATES // 2)]
    return [
        CostlyState(
            str(state),
            found.visits[state],
            _part(found.by_state, state),
            {name: _part(parts, state) for name, parts in found.by_limit.items()},
        )
        for state in dict(states)
    ]


def _part(parts: Mapping[object, float], state: object) -> float:
    """Beside the largest part, a tiny one is rounding."""
    part = parts.get(state, 0.0)
    return part if abs(part) > 1e-9 * max(map(abs, parts.values())) else 0.0


def cells_of(states: Sequence[CostlyState], objective: str) -> Iterator[dict[str, str]]:
    for each in states:
        yield {
            "state": each.state,
            "share of slots": percent(x) if (x := each.visits) >= 1e-4 else number(x, 2),
            f"loss in {objective}": number(each.loss, 3),
            **{f"part in {name}": number(part, 3) for name, part in each.by_limit.items()},
        }


def as_html(cells: Sequence[dict[str, str]]) -> str:
    lines = [Line(each, "") for each in cells]
    return Table({name: name for name in cells[0]}, lines, wide=True).as_html()
