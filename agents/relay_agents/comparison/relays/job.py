"""A job on relays: its sweeps, traces and baselines, and what earlier releases stored of it."""

import contextlib
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from pathlib import Path

import numpy as np

from relay_agents.comparison.records import LAST, Run
from relay_agents.comparison.results import values_in
from relay_agents.comparison.specifics import Specifics
from relay_agents.jobs.user_code import is_transient
from relay_agents.report.wording import settings
from relay_agents.results.scoring import allowance
from relay_agents.training.snr_grid import on_snr_grid
from relay_baselines.catalogue import obstacles, selection_obstacles
from relay_baselines.exact import NotExact
from relay_baselines.exact.hindsight import bound as hindsight
from relay_baselines.exact.models.banded.chain.grid import lattice_unit
from relay_gym import Scenario
from relay_gym.channels.trace import TraceChannel
from relay_gym.channels.trace_fades import fade_lengths, least_waits
from relay_gym.scenario import without_prices
from relay_gym.scenario.rules import KINDS, NETWORK_FIELDS, network_field
from relay_gym.support.checks import hint

_RATES = ("source_rate", "relay_rate")
_LATER_FIELDS = {"relays", "deadline", "observe_source_snr", "outdated_csi"}


def check_fields(names: Iterable[str]) -> None:
    """Refuse a name that is no scenario field, and suggest the nearest."""
    for name in names:
        if name not in KINDS:
            raise ValueError(f"unknown scenario field {name!r}: {hint(name.lower(), KINDS, 0.6)}")


class RelayJob(Specifics):
    def combinations(self, sweep: Mapping[str, list[object]]) -> list[dict[str, object]]:
        check_fields(sweep)
        values = {name: [KINDS[name](name, each) for each in sweep[name]] for name in sweep}
        points = super().combinations(values)
        reaches_network = any(
            value != getattr(Scenario, name)
            for name in NETWORK_FIELDS
            for value in values.get(name, [getattr(self.scenario, name)])
        )
        if reaches_network:
            if values.keys() >= {*_RATES}:
                raise ValueError(
                    "a network has one rate: sweep source_rate alone, which moves both"
                )
            for name in values.keys() & _RATES:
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

    def references(self) -> list[str]:
        return [self.scenario.fading] if ":" in self.scenario.fading else []

    def data_files(self) -> dict[str, Path]:
        trace = self.scenario.trace
        return {} if trace is None else {"trace": Path(trace).expanduser().absolute()}

    def is_portable(self) -> bool:
        return not is_transient(self.scenario.fading)

    def keyed_fields(self) -> dict[str, object]:
        """Those that an earlier release lacked are left out at their defaults."""
        unset = _LATER_FIELDS - self.problem.changes().keys()
        return {name: value for name, value in self.problem.fields().items() if name not in unset}

    def keyed_allowance(self, tolerance: float) -> float:
        """It leaves out what the grid of the SNRs allows, so that jobs from before it resume."""
        return allowance(self.scenario.replace(correlation=0), tolerance)

    def reference_holds(self, revision: int) -> bool:
        if revision == 1 or self._was_simulated(revision):
            return False
        return not (revision < 4 and hindsight.applies(self.scenario))

    def run_holds(self, run: Run, revision: int, held_out: bool) -> bool:
        return not (self._was_simulated(revision) or (revision == 1 and _corrected(run, held_out)))

    def _was_simulated(self, revision: int) -> bool:
        """Before revision 3 these were tuned and scored by simulation, against a looser bound."""
        return revision < 3 and on_snr_grid(self.scenario)

    def warnings(self) -> list[str]:
        return [] if self.scenario.trace is None else TraceChannel(self.scenario).doubts()

    def why_hard(self) -> str | None:
        """What a delay limit is up against on a trace."""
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
