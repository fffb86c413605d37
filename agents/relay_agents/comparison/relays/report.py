"""What a report on relays adds: outage, delay and power, its notes, and the maps of each policy."""

import functools
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import relay_baselines
from relay_agents.comparison.ranking import Row
from relay_agents.comparison.records import LAST, Point
from relay_agents.comparison.relays import frontier
from relay_agents.comparison.results import Results, labels, on_grid, ranked, where
from relay_agents.comparison.specifics import Column, Gallery, Notes, Specifics, Tradeoff
from relay_agents.jobs.contenders import Contender
from relay_agents.report.relays import delay_counted, glossary
from relay_agents.report.wording import number, ratio, setting
from relay_agents.results.scoring import LEAST_OUTAGES, MODES, Sampling, Score, Scorer, Simulation
from relay_baselines.exact import Regret
from relay_gym import Scenario
from relay_gym.scenario.limits import LIMITS
from relay_gym.scenario.rules import network_field

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TUNED = ("delay_limited", "conventional_delay", "max_link", "max_weight")

_MAPS = Gallery(
    "policy-map.png",
    "Policy maps",
    "What each policy does in each state, beside what the optimum does.",
    "The policy map of {}",
)
_LOSSES = Gallery(
    "losses.png",
    "Where each policy loses",
    "A state's loss is how often the policy is there, times what its choices there cost against "
    "the best ones. The losses sum to the gap. Under a delay limit they count delay at its optimal "
    "price, so a policy that is over the limit loses even if its throughput is higher.",
    "The losses of {}",
)


class RelayReport(Specifics):
    figures = ("outage", "delay", "power")
    tradeoff = Tradeoff(
        "Throughput against delay",
        "Up and to the left is better. A hollow marker is over the limit. "
        "An unbounded queue is left out. Delay is the mean queue over the throughput, as in a "
        "limit. It exceeds the table's if packets are discarded or expire.",
        frontier.draw,
    )
    unit = "bits per slot"

    def scorer(self, simulation: Simulation) -> Scorer:
        """The losses in a network may be sampled."""
        return Sampling(simulation) if network_field(self.scenario) else simulation

    def pictures(
        self, policy: object, who: Contender, scores: Mapping[str, Score], scorer: Scorer
    ) -> dict[str, bytes]:
        baseline, mode = who.source if who.kind == "baseline" else None, next(iter(scores))
        if isinstance(scorer, Sampling):
            if baseline != "exact":
                return _loss_map(scorer.regret(policy, self.scenario, MODES.get(mode)))
        elif scores[mode].exact and baseline in (None, "delay_limited"):
            return _policy_map(policy, self.scenario, MODES.get(mode))
        return {}

    def galleries(self, result: Results) -> dict[Gallery, list[Point]]:
        return {
            _MAPS: [point for point in result.points if not network_field(point.scenario)],
            _LOSSES: [point for point in result.points if network_field(point.scenario)],
        }

    def frontier(self, point: Point, rows: Sequence[Row]) -> list[tuple[float, float]]:
        return frontier.through(point, rows)

    def limit_names(self) -> list[str]:
        return [limit.name for limit in LIMITS]

    def columns(self, result: Results) -> dict[str, Column]:
        columns = {}
        if any(row.outage is not None for row in result.rows):
            columns["outage"] = Column("outage", lambda row: number(row.outage, 3))
        if any(row.outage_ratio is not None for row in result.rows):
            columns["ratio"] = Column("outage ratio", lambda x: ratio(x.outage_ratio, not x.exact))
        return columns | {
            x: Column(x, functools.partial(_level, result, x)) for x in self.limit_names()
        }

    def notes(self, result: Results) -> Notes:
        limits = (note for point in result.points for note in delay_counted(point.scenario))
        return Notes(
            policies=glossary(row.label for row in result.rows if row.kind == "baseline"),
            warnings=_on_few_keeping(result),
            units=_on_units(result),
            scores=[*_on_tuning(result), *_on_outage(result)],
            curves=_on_curves(result),
            limits=dict.fromkeys(limits),
        )


def _policy_map(policy: object, scenario: Scenario, deterministic: bool | None) -> dict[str, bytes]:
    try:
        figure = relay_baselines.policy_map(policy, scenario, deterministic, wrapped=False)
    except relay_baselines.NotExact:
        return {}
    return {_MAPS.file: _as_png(figure)}


def _loss_map(regret: Regret | None) -> dict[str, bytes]:
    from relay_agents.report.loss_map import loss_map  # loads matplotlib

    return {} if regret is None else {_LOSSES.file: _as_png(loss_map(regret))}


def _as_png(figure: "Figure") -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130)
    return picture.getvalue()


def _level(result: Results, name: str, row: Row) -> str:
    """The delay or the power, with as many digits as it takes to show that it passes its limit."""
    value, limits = getattr(row, name), result.points[row.point].problem.limits
    if name in row.broken and value > limits[name].bound:
        for digits in range(3, 8):
            if float(shown := number(value, digits)) > limits[name].bound:
                return shown
    return number(value, 3)


def _on_few_keeping(result: Results) -> Iterator[str]:
    """One note for each cause, where at most a quarter deliver within the delay limit."""
    counts: dict[str, list[tuple[Point, int, int]]] = {}
    for at, point in enumerate(result.points):
        rows = ranked(result, at)
        kept = sum("delay" not in row.broken and row.throughput > 0 for row in rows)
        few = 4 * kept <= len(rows) or "delay_limited" in point.left_out
        if point.why_hard and rows and few:
            counts.setdefault(point.why_hard, []).append((point, kept, len(rows)))
    for why, found in counts.items():
        places = where(result, (point for point, _, _ in found))
        yield f"{_how_many({each[1:] for each in found})} within the delay limit{places}. {why}."


def _how_many(counts: set[tuple[int, int]]) -> str:
    kept, total = max(counts)
    if not kept:
        return "No policy here delivers"
    if len(counts) > 1:
        return "Few policies deliver"
    return f"{kept} of {total} policies deliver{'s' * (kept == 1)}"


def _on_units(result: Results) -> Iterator[str]:
    yield "Delay is in slots, and power is linear."
    endless = (row for row in result.rows if row.delay == math.inf and row.throughput > 0)
    if unsettled := labels(row for row in endless if not row.exact):
        yield (
            "The queue never settles, so the long-run throughput may lie above the interval: "
            f"{unsettled}."
        )


def _on_tuning(result: Results) -> Iterator[str]:
    limited = (row for row in result.rows if "delay" in result.points[row.point].problem.limits)
    if tuned := labels(row for row in limited if row.policy in _TUNED and not row.exact):
        yield f"Tuned by simulation to keep the delay limit: {tuned}."
    if result.train_part is not None:
        yield f"Training and tuning used the part {setting(result.train_part)} of the trace."


def _on_outage(result: Results) -> Iterator[str]:
    rows = [row for row in result.rows if row.outage is not None]
    rows = [row for row in rows if not result.points[row.point].reference.is_bound]
    rows = [row for row in rows if row.seeds_keeping or row.seeds == 1]
    if rated := [row for row in rows if row.outage_ratio is not None]:
        yield (
            "The outage ratio is a policy's outage over that of the optimum above"
            f"{'; ~ marks a simulated one' * any(not row.exact for row in rated)}."
        )
    if rare := labels(row for row in rows if row.outage_ratio is None):
        yield f"Fewer than {LEAST_OUTAGES} outages were simulated, too few for a ratio: {rare}."


def _on_curves(result: Results) -> Iterator[str]:
    last = (row for row in result.rows if row.variant == LAST)
    if any(on_grid(row) and result.points[row.point].scenario.correlation for row in last):
        yield "In learning curves, checkpoints that could not win are estimates on a coarse grid."
