"""A `Scenario` at fixed rate in the open. Every slot here is played by the env's own step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from relay_baselines.exact.engine.model import FiniteModel, NotExact
from relay_baselines.exact.models.banded.grid import queue_model
from relay_baselines.exact.models.network import transitions
from relay_baselines.exact.models.network.links import link_states
from relay_baselines.exact.opened.factors import Factors, OpenModel, Words, tie_within
from relay_baselines.exact.relay_model import has_one_relay
from relay_gym import Scenario
from relay_gym.channels.identity import has_independent_slots
from relay_gym.channels.laws import outage_threshold
from relay_gym.dynamics import dynamics_of
from relay_gym.dynamics.base import snr_showing
from relay_gym.dynamics.lanes import Lanes
from relay_gym.dynamics.outcome import Slots
from relay_gym.metrics import full_rate
from relay_gym.support import LN2, Flags, Floats, Indices, Observations

_DRAWS = 4096  # of the fading, for a typical SNR
_ACCURACY = 1e-9  # of the optimal values, as a share of the throughput
#: By whether the source's link is up, and the relay's.
_LINKS = (
    ("both links down", "only the relay's link up"),
    ("only the source's link up", "both links up"),
)

#: An array for each field of a `Block`, with an entry for each slot.
_Fading = tuple[Floats, ...]


class _Queues(NamedTuple):
    """The post-decision states: from their numbers to the env's states, and to the nearest back."""

    states: Callable[[Indices], Floats]
    numbers: Callable[[Floats], Indices]
    start: Callable[[], Floats]


def _queues_of(scenario: Scenario) -> _Queues:
    if not has_one_relay(scenario):
        table = transitions.transitions_of(scenario)
        return _Queues(table.states, table.places, lambda: transitions.start_of(table, scenario))
    model = queue_model(scenario, scenario.buffer_size or 0.0, blind=True)
    levels = model.grid.levels
    return _Queues(
        lambda numbers: levels[numbers, None],
        lambda states: np.searchsorted((levels[1:] + levels[:-1]) / 2, states[:, 0]),
        lambda: model.start(scenario.initial_queue),
    )


def _obstacles(scenario: Scenario) -> Iterator[str]:
    if scenario.mode != "fixed":
        yield f"in mode={scenario.mode!r} its queue is continuous"
    if scenario.buffer_size is None and scenario.deadline is None:
        yield "buffer_size=None leaves its queue unlimited"
    if not has_independent_slots(scenario):
        yield "its slots are not independent, so that past SNRs belong to the state"
    if scenario.outdated_csi:
        yield "with outdated_csi=True the agent does not see the links of its own slot"


class OpenRelays(OpenModel):
    """The conditions are which links are up. Link k is that of action k."""

    def __init__(self, model: FiniteModel) -> None:
        self._model, self._scenario = model, (scenario := model.scenario)
        for obstacle in _obstacles(scenario):
            raise NotExact(f"this scenario has no finite list of states, since {obstacle}")
        self._dynamics = dynamics_of(scenario)
        row = ["source_up", "relay_up", "relay_capacity", "queue"]
        row += ["source_capacity"] * scenario.observe_source_snr
        row += [f"age{age + 1}" for age in range(scenario.deadline or 0)]
        ends = [f"[{k}]" for k in range(scenario.relays)] if scenario.relays > 1 else [""]
        self.observation_names = tuple(name + end for end in ends for name in row)
        self._is_snr = np.array(["capacity" in name for name in self.observation_names])

    def size(self, most_states: float) -> tuple[float, float, int]:
        scenario = self._scenario
        if has_one_relay(scenario):
            return len(_queues_of(scenario).start()), 4, 2
        states = transitions.count_states(transitions.shape_of(scenario))
        return states, 4.0**scenario.relays, 2 * scenario.relays

    def factors(self) -> Factors:
        """An action has two cases: its link is down, or it is up."""
        queues, (ups, chances) = _queues_of(self._scenario), link_states(self._scenario)
        start, actions = queues.start(), range(ups.shape[1])
        states = queues.states(np.arange(len(start)))
        down, up = (self._fading(np.full((len(states), len(actions)), x)) for x in (False, True))
        cases = [
            self._played(states, fading, action) for action in actions for fading in (down, up)
        ]
        after = np.concatenate([queues.numbers(each.after) for each in cases])
        figures = dict(
            zip(self._dynamics.outputs, np.hstack([x.outputs for x in cases]), strict=True)
        )
        of_states = self._observed(states, tuple(0 * each for each in down))
        return Factors(
            of_states=of_states,
            of_conditions=self._observed(np.zeros((len(ups), states.shape[1])), self._fading(ups)),
            start=start,
            chances=chances,
            case=2 * np.array(actions) + ups,
            moves=csr_array(
                (np.ones(len(after)), after, np.arange(len(after) + 1)), (len(after), len(states))
            ),
            rewards=figures["reward"],
            costs={name: figures[f"{name}_cost"] for name in self._model.problem.limits},
        )

    def words(self) -> Words:
        scenario, ups = self._scenario, link_states(self._scenario)[0]
        names, phrases = ["receive", "send"], None
        if scenario.relays > 1:
            names = [
                f"{x} {k}" for k in range(scenario.relays) for x in ("receive at", "send from")
            ]
        else:
            phrases = [_LINKS[source][relay] for source, relay in ups.tolist()]
        if_down = ["wait", "wait" if scenario.retransmit else "discard"] * scenario.relays
        numbers = np.where(self._is_snr, "", self.observation_names).tolist()
        return Words(np.where(ups, names, if_down).tolist(), numbers, phrases)

    def advantages(self, observations: ArrayLike) -> Floats:
        """An advantage is the negative of a step's regret."""
        states, fading = self._slots_showing(np.asarray(observations, np.float64))
        regret, actions = self._model.step_regret(), range(2 * self._scenario.relays)
        lost = np.array([regret.of_slots(self._played(states, fading, x)) for x in actions])
        return np.asarray((lost.min(axis=0) - lost).T)

    def tie(self) -> float | None:
        best = self._model.solution().metrics
        wasted = (best.outage or 0.0) * full_rate(self._scenario)
        return tie_within(_ACCURACY * best.throughput, min(best.throughput, wasted))

    def _slots_showing(self, seen: Floats) -> tuple[Floats, _Fading]:
        """An observed queue is rounded to float32, so it stands for the nearest state."""
        self._dynamics.rows(seen)  # which checks the shape
        queues, space = _queues_of(self._scenario), self._dynamics.observation_space
        states, fields = self._dynamics.slots_showing(np.nan_to_num(seen).clip(0, space.high))
        states = queues.states(queues.numbers(states))
        fading = tuple(np.moveaxis(fields, 1, 0).copy())
        same = np.isclose(self._observed(states, fading), seen, rtol=1e-6, atol=0) | self._is_snr
        if not same.all():
            raise ValueError(
                f"this scenario never shows {seen[same.all(axis=1).argmin()].tolist()}"
            )
        return states, fading

    def _fading(self, ups: Flags) -> _Fading:
        """Each link has its median SNR among the slots in which it is up, or down."""
        dynamics, scenario, snrs = self._dynamics, self._scenario, np.empty(ups.shape)
        block = dynamics.feed(dynamics.channel(), np.random.default_rng(0), 1).draw(_DRAWS)
        for link, is_up in enumerate(ups.T):
            drawn = block[link % 2].reshape(_DRAWS, -1)[:, link // 2]
            threshold = outage_threshold((scenario.source_rate, scenario.relay_rate)[link % 2])
            for up in (False, True):
                alike = drawn[(drawn >= threshold) == up]
                typical = np.median(alike if len(alike) else drawn)
                snrs[is_up == up, link] = snr_showing(typical, up, threshold)
        source, relay = (snrs[:, hop::2].reshape(-1, *dynamics.links).copy() for hop in (0, 1))
        return source, relay, np.log1p(relay) / LN2

    def _played(self, states: Floats, fading: _Fading, action: int) -> Slots:
        lanes = Lanes(self._dynamics, states.copy(), compiled=True)
        pricing, block = self._dynamics.pricing(self._model.problem), tuple(x[None] for x in fading)
        outputs, _ = lanes.play(pricing, block, 0, np.full(len(states), action))
        return Slots(states, fading, outputs, lanes.states)

    def _observed(self, states: Floats, fading: _Fading) -> Observations:
        return Lanes(self._dynamics, states, compiled=True).observe(
            tuple(x[None] for x in fading), 0
        )
