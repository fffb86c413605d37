"""All that a comparison knows of relays, but for the `frontier`. `specifics_of` is the way here."""

import contextlib
import functools
import io
import math
import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence, Set
from typing import TYPE_CHECKING

import numpy as np

import relay_baselines
from relay_agents.comparison import frontier
from relay_agents.comparison.records import LAST, Point, Run
from relay_agents.comparison.results import Results, Row, labels, on_grid, ranked, values_in, where
from relay_agents.comparison.specifics import (
    Column,
    Gallery,
    Measure,
    Notes,
    Routine,
    Specifics,
    Tradeoff,
    shown_level,
)
from relay_agents.comparison.systems import Systems
from relay_agents.jobs.contenders import Contender
from relay_agents.report.relays import delay_counted, glossary
from relay_agents.report.wording import number, ratio, setting, settings
from relay_agents.results.scoring import (
    LEAST_OUTAGES,
    MODES,
    Sampling,
    Score,
    Scorer,
    Simulation,
    allowance,
)
from relay_agents.training.relays.traits import on_snr_grid
from relay_baselines.catalogue import obstacles, selection_obstacles
from relay_baselines.exact import NotExact, Regret
from relay_baselines.exact import hindsight as hindsight
from relay_baselines.exact.models.banded.grid import lattice_unit
from relay_gym import Scenario
from relay_gym.channels.trace import TraceChannel, fade_lengths, least_waits
from relay_gym.kinds import ScenarioProblem, problem_of
from relay_gym.problem import check_fields
from relay_gym.scenario import without_prices
from relay_gym.scenario.limits import LIMITS
from relay_gym.scenario.rules import KINDS, NETWORK_FIELDS, network_field
from relay_gym.wrapping.entry import Policy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RATES = ("source_rate", "relay_rate")
_LATER_FIELDS = {"relays", "deadline", "observe_source_snr", "outdated_csi"}
_TUNED = ("delay_limited", "conventional_delay", "max_link", "max_weight")
_LABELS = {
    "outage": "outage probability",
    "delay": "mean delay in slots",
    "power": "mean power, linear",
}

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


def specifics_of(scenario: object) -> Specifics:
    about_relays = isinstance(problem_of(scenario), ScenarioProblem)
    return Relays(scenario) if about_relays else Systems(scenario)


def specifics_in(result: Results) -> Specifics:
    return specifics_of(result.points[0].problem.scenario)


class Relays(Specifics):
    scenario: Scenario
    chance = "fading"
    accuracy = 1e-13  # of the outage in a network
    tradeoff = Tradeoff(
        "Throughput against delay",
        "Up and to the left is better. A hollow marker is over the limit. "
        "An unbounded queue is left out. Delay is the mean queue over the throughput, as in a "
        "limit. It exceeds the table's if packets are discarded or expire.",
        frontier.draw,
        frontier.through,
    )

    def combinations(self, sweep: Mapping[str, list[object]]) -> list[dict[str, object]]:
        check_fields(self.problem, sweep)
        values = {name: [KINDS[name](name, each) for each in sweep[name]] for name in sweep}
        points = super().combinations(values)
        reaches_network = any(
            value != getattr(Scenario, name)
            for name in NETWORK_FIELDS
            for value in values.get(name, [getattr(self.scenario, name)])
        )
        rates = values.keys() & _RATES if reaches_network else set()
        if len(rates) > 1:
            raise ValueError("a network has one rate: sweep source_rate alone, which moves both")
        for name in rates:
            points = [dict.fromkeys(_RATES, point[name]) | point for point in points]
        return points

    def repeats(self, scenarios: Sequence[Scenario], fields: Sequence[str]) -> list[list[str]]:
        first: dict[Hashable, Scenario] = {}
        found = []
        for each in scenarios:
            twin = first.setdefault(_dynamics(each), each)
            own, other = (settings(values_in(one, fields)) for one in (each, twin))
            warning = f"{own} gives the same system as {other}"
            if twin.buffer_size != each.buffer_size and each.deadline is None:
                warning += f", since the size is in bits, and a packet has {each.source_rate:g}"
            found.append([] if twin is each else [warning])
        return found

    def split(self, train_part: tuple[float, float]) -> tuple[Scenario, Scenario]:
        """Scores are of the scenario's own part of the trace, or of the longer end that is left."""
        scenario, (start, stop) = self.scenario, train_part
        if scenario.trace is None:
            return super().split(train_part)
        if scenario.trace_part is None and train_part == (0, 1):
            raise ValueError("train_part leaves nothing of the trace to score on")
        scored = scenario.trace_part or ((stop, 1) if 1 - stop >= start else (0, start))
        return scenario.replace(trace_part=train_part), scenario.replace(trace_part=scored)

    def baselines(
        self, named: Set[str], every: bool, scenarios: Sequence[Scenario]
    ) -> dict[str, str | None]:
        reasons = obstacles(self.scenario)
        # A sweep that reaches networks keeps their rules at one relay, so their curves are whole.
        every_rule = every and any(map(network_field, scenarios))
        if not (every_rule or named - reasons.keys()):
            return reasons
        rules = selection_obstacles(self.scenario).items()
        return {name: why for name, why in rules if every_rule or name in named} | reasons

    def keyed_fields(self) -> dict[str, object]:
        """Those that an earlier release lacked are left out at their defaults."""
        unset = _LATER_FIELDS - self.problem.changes().keys()
        return {name: value for name, value in self.problem.fields().items() if name not in unset}

    def keyed_allowance(self, tolerance: float) -> float:
        """It leaves out what the grid of the SNRs allows, so that jobs from before it resume."""
        return allowance(self.scenario.replace(correlation=0), tolerance)

    def still_holds(self, stored: Point | Run, revision: int, held_out: bool = False) -> bool:
        # Before revision 3 these were tuned and scored by simulation, against a looser bound.
        if revision < 3 and on_snr_grid(self.scenario):
            return False
        if isinstance(stored, Run):
            return revision > 1 or not _corrected(stored, held_out)
        return revision > 1 and not (revision < 4 and hindsight.applies(self.scenario))

    def warnings(self) -> list[str]:
        return [] if self.scenario.trace is None else TraceChannel(self.scenario).warnings()

    def why_hard(self) -> str | None:
        scenario = self.scenario
        if scenario.trace is None or (limit := scenario.max_delay) is None:
            return None
        fixed = scenario.mode == "fixed"
        # A relay that adapts its rate sends something in any slot, and here counts whole packets.
        source_up, relay_up = TraceChannel(scenario).up(None if fixed else scenario.source_rate)
        if not source_up.any() or (fixed and not relay_up.any()):
            sender = "relay" if source_up.any() else "source"
            return f"In these rows the {sender}'s link is never up"
        link = "In these rows the relay's link"
        if not relay_up.any():
            return f"{link} never carries a whole packet at its measured power"
        fades = fade_lengths(np.roll(relay_up, -relay_up.argmax()))  # one may span the wrap
        facts = f"{link} never fades"
        remedy = "A policy must keep its queue short by refusing packets"
        if len(fades):
            down = "is down" if fixed else "carries less than a packet at its measured power"
            facts = (
                f"{link} {down} in {1 - relay_up.mean():.1%} of the slots, for "
                f"{fades.mean():.1f} in a row on average and {fades.max():,} at most"
            )
            remedy = (
                "A policy must refuse packets ahead of those fades, or needs a higher max_delay"
            )
        if not fixed:
            return f"{facts}. {remedy}"
        waits = least_waits(source_up, relay_up, scenario.source_rate / scenario.relay_rate)
        if (least := waits.min()) > limit:
            return f"{facts}. No packet can leave whole with a delay below {least:.3g} slots"
        return (
            f"{facts}. Even in an empty buffer, a packet would wait {waits.mean():.1f} slots on "
            f"average, and behind others longer. {remedy}"
        )

    def scorer(self, simulation: Simulation) -> Scorer:
        """The losses in a network may be sampled."""
        return Sampling(simulation) if network_field(self.scenario) else simulation

    def pictures(
        self, policy: Policy, who: Contender, scores: Mapping[str, Score], scorer: Scorer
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

    def level(self, result: Results, limit: str) -> Measure:
        if limit == "delay":
            delay = self._measure(limit, frontier.delay_label(result, ranked(result)))
            return delay._replace(of=frontier.limited_delay)
        return self._measure(limit, _LABELS[limit])

    def measures(self, result: Results) -> list[Measure]:
        outage, *others = (self._measure(*each) for each in _LABELS.items())
        return [outage, self.objective(), *others]

    def _measure(self, name: str, label: str) -> Measure:
        return Measure(name, name.title(), label, operator.attrgetter(name), self.accuracy)

    def limit_names(self, result: Results) -> list[str]:
        return [limit.name for limit in LIMITS]

    def csv_figures(self, result: Results, row: Row) -> dict[str, object]:
        return {"outage": row.outage, "delay": row.delay, "power": row.power}

    def columns(self, result: Results) -> dict[str, Column]:
        columns = {}
        if any(row.outage is not None for row in result.rows):
            columns["outage"] = Column("outage", lambda row: number(row.outage, 3))
        if any(row.outage_ratio is not None for row in result.rows):
            columns["ratio"] = Column("outage ratio", lambda x: ratio(x.outage_ratio, not x.exact))
        for name in ("delay", "power"):
            columns[name] = Column(name, functools.partial(shown_level, result, name))
        return columns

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


def _corrected(run: Run, held_out: bool) -> bool:
    """Whether a run of revision 1 holds a score that would today come out otherwise."""
    scores = [score for score in (run.score, *run.details.values()) if score is not None]
    on_grid = any(score.exact and score.metrics.error > 0 for score in scores)
    on_training_rows = LAST in run.details and held_out
    # Code that is not ours may draw its noise once for a whole batch, as SB3's DQN does.
    foreign = run.kind in ("zip", "function") and not all(score.exact for score in scores)
    return on_grid or on_training_rows or foreign


def _dynamics(scenario: Scenario) -> Hashable:
    """What is equal for scenarios in which the same choices deliver the same bits."""
    fields = vars(without_prices(scenario)) | {"buffer_size": _usable_size(scenario)}
    for name in ("source_snr_db", "relay_snr_db", "power_budget_db"):
        counts = scenario.mode == "power" or not (scenario.trace or name == "power_budget_db")
        fields[name] = counts and (scenario.snr_db if fields[name] is None else fields[name])
    del fields["snr_db"]  # it only stands in for those
    return tuple(fields.values())


def _usable_size(scenario: Scenario) -> float:
    """The longest queue that can arise, as far as the rates and the deadline tell."""
    size = scenario.buffer_size or math.inf
    if scenario.deadline is not None:  # one packet comes in a slot, before the oldest expires
        size = min(size, (scenario.deadline + 1) * scenario.source_rate)
    if size < math.inf and scenario.mode == "fixed":
        with contextlib.suppress(NotExact):  # rates without a common unit fill any size
            unit, start = lattice_unit(scenario), scenario.initial_queue
            starts = [0.0] if isinstance(start, str) else [0.0, start]
            size = max(at + unit * math.floor((size - at) / unit + 1e-7) for at in starts)
    return size


def _policy_map(policy: Policy, scenario: Scenario, deterministic: bool | None) -> dict[str, bytes]:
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
    yield Routine("Delay is in slots, and power is linear.")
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
        yield Routine(
            "The outage ratio is a policy's outage over that of the optimum above"
            f"{'; ~ marks a simulated one' * any(not row.exact for row in rated)}."
        )
    if rare := labels(row for row in rows if row.outage_ratio is None):
        yield f"Fewer than {LEAST_OUTAGES} outages were simulated, too few for a ratio: {rare}."


def _on_curves(result: Results) -> Iterator[str]:
    last = (row for row in result.rows if row.variant == LAST)
    if any(on_grid(row) and result.points[row.point].scenario.correlation for row in last):
        yield "In learning curves, checkpoints that could not win are estimates on a coarse grid."
