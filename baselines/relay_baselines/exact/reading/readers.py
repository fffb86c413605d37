"""A `Reader` of one relay's `Choices`, for each kind of policy."""

from typing import NamedTuple

import numpy as np

from relay_baselines.exact.engine.model import NotExact
from relay_baselines.exact.reading.answers import (
    CheckedReader,
    Gaussian,
    Law,
    WrappedSight,
    checked_probabilities,
    in_batches,
    law_and_sight,
)
from relay_baselines.exact.reading.choices import (
    Choices,
    Reader,
    View,
    WrappedView,
    certain_power,
    gaussian_choices,
    mixed_choices,
)
from relay_gym import Scenario
from relay_gym.dynamics.one_relay.spaces import RelayActions
from relay_gym.policies.answers import Distributions, Probabilities
from relay_gym.policies.forms import is_module, sb3_model
from relay_gym.policies.rules import RulePolicy
from relay_gym.simulation.reading import ReadPolicy
from relay_gym.support import Flags, Indices, Observations
from relay_gym.wrapping.entry import unwrapped

FEWEST_NODES = 12


class Gap(NamedTuple):
    error: LookupError
    #: Whether the table ends just here, and so has an answer for the next shorter queue.
    at_edge: bool


#: By the queue length at which a policy lacks an entry.
Gaps = dict[float, Gap]


def reader_of(
    policy: ReadPolicy,
    scenario: Scenario,
    nodes: int = FEWEST_NODES,
    gaps: Gaps | None = None,
) -> Reader:
    """A continuous distribution of powers is read at so many `nodes`, and at its two ends.

    With `gaps`, a policy may lack entries, and those are noted there.
    """
    require_no_schedule(policy)
    if isinstance(policy, RulePolicy):
        return _rule_reader(policy, scenario)
    own, (law, sight) = policy.policy, law_and_sight(policy, scenario)
    view = (
        WrappedView(scenario, sight) if isinstance(sight, WrappedSight) else View(scenario, sight)
    )

    def read(raw: Observations) -> Choices:
        if isinstance(own, RulePolicy):
            parts = [_wrapped_rule_choices(own, view, each) for each in in_batches(raw)]
        else:
            parts = [_law_choices(law, view, nodes, each) for each in in_batches(raw)]
        return Choices(*map(np.concatenate, zip(*parts, strict=True)))

    return _CheckedChoices(read if gaps is None else _WithGaps(read, gaps), policy)


def require_no_schedule(policy: ReadPolicy) -> None:
    own = unwrapped(policy)[0]
    if isinstance(own, RulePolicy) and own.scheduled:
        raise NotExact.because("the policy follows a schedule, so it has memory")


def draws_from_a_box(policy: ReadPolicy, scenario: Scenario) -> bool:
    """Whether the policy may have a continuous distribution of powers."""
    if isinstance(policy, RulePolicy) or policy.deterministic or scenario.mode != "power":
        return False
    own, in_a_box = policy.policy, (policy.space or RelayActions(scenario).space).shape != ()
    return in_a_box and (
        sb3_model(own) is not None or is_module(own) or policy.gives is Distributions
    )


def is_sampled_network(policy: ReadPolicy) -> bool:
    """Whether it is one of SB3 that acts on the bare env."""
    if isinstance(policy, RulePolicy) or policy.deterministic:
        return False
    return sb3_model(policy.policy) is not None and policy.stack is None


def _law_choices(law: Law, view: View, nodes: int, raw: Observations) -> Choices:
    answer = law(*view.see(raw))
    if isinstance(answer, Probabilities):
        return view.choices(raw, checked_probabilities(answer, view.space))
    if isinstance(answer, Gaussian):
        meaning = view.box(raw, bool(answer.clipped or answer.squashed))
        if answer.mean.shape != (len(raw), *view.space.shape):
            raise ValueError(
                f"the policy draws actions of shape {answer.mean.shape[1:]}, and must act in "
                f"{view.space}"
            )
        return gaussian_choices(answer, meaning, nodes)
    relay, power = view.decode(raw, answer)
    return certain_power(relay.astype(np.float64), power * relay)


def _wrapped_rule_choices(policy: RulePolicy, view: View, raw: Observations) -> Choices:
    """Its choices for what it sees, each turned into an action and passed through the wrappers."""
    own, actions = _rule_reader(policy, policy.scenario), RelayActions(policy.scenario)
    relay, powers, shares = own(np.asarray(view.see(raw)[0], np.float32))
    probabilities = np.column_stack([1 - relay, relay[:, None] * shares])
    meant = [(False, powers[:, 0]), *((True, column) for column in powers.T)]
    done = [view.decode(raw, actions.encode(np.full(len(raw), on), x)) for on, x in meant]
    sends, powers = map(np.column_stack, zip(*done, strict=True))
    return mixed_choices(probabilities * sends, np.ones(len(raw)), powers * sends)


def _rule_reader(policy: RulePolicy, scenario: Scenario) -> Reader:
    native = policy.acts_natively_in(scenario)
    mine, theirs = RelayActions(policy.scenario), RelayActions(scenario)

    def read(observations: Observations) -> Choices:
        if hasattr(policy.parameters, "choices"):  # a rule that draws its power
            relay, powers, shares = policy.parameters.choices(observations)
        else:
            relay, powers, shares = certain_power(*policy.decide(observations))
        if not native:
            actions = mine.encode(np.ones(powers.size, bool), powers.ravel())
            powers = theirs.decode(actions, powers.size)[1].reshape(powers.shape)
        return Choices(relay, np.minimum(powers, scenario.peak_power), shares)

    return read


class _CheckedChoices(CheckedReader[Choices]):
    def _agree(self, answer: Choices, rows: Indices, other: Choices) -> Flags:
        alike = np.isclose(other.powers, answer.powers[rows], 1e-3, 1e-6 * answer.powers.max())
        return np.asarray(
            np.isclose(other.relay, answer.relay[rows], atol=1e-5) & alike.all(axis=1)
        )

    def _is_rounding(self, observations: Observations) -> bool:
        """Whether these lie on the policy's threshold, where a batch's layout can tip a network."""
        if len(observations) > 64:
            return False
        tips = np.zeros(len(observations), bool)
        for column in (2, 4)[: observations.shape[1] - 3]:  # the SNRs
            sides = []
            for shift in (-1e-4, 1e-4):
                moved = np.repeat(observations, 8, axis=0)
                moved[:, column] += shift
                sides.append(self._read(moved).relay.reshape(-1, 8))
            tips |= (np.abs(sides[0] - sides[1]) == 1).all(axis=1) & (np.ptp(sides[0], axis=1) == 0)
        return bool(tips.all())


class _WithGaps:
    """Reads a table that lacks the queue lengths which its policy never reaches.

    In a gap the policy picks the relay, and at its edge it acts as just below. The caller must
    check that the policy never gets there.
    """

    def __init__(self, read: Reader, gaps: Gaps) -> None:
        self._read, self._gaps, self._width = read, gaps, 1

    def __call__(self, observations: Observations) -> Choices:
        queues, asked = observations[:, 3], observations
        known = ~np.isin(queues, [queue for queue, gap in self._gaps.items() if not gap.at_edge])
        if self._gaps:
            asked = _shortened(observations, np.isin(queues, list(self._gaps)))[known]
        try:
            answer = self._read(asked) if len(asked) else None
        except LookupError:
            if not self._find_gaps(observations):
                raise
            return self(observations)
        self._width = self._width if answer is None else answer.powers.shape[1]
        if answer is not None and known.all():
            return answer
        shape = len(observations), self._width
        whole = Choices(np.ones(shape[0]), np.zeros(shape), np.full(shape, 1 / self._width))
        for column, part in zip(whole, answer or (), strict=False):
            column[known] = part
        return whole

    def _find_gaps(self, observations: Observations) -> bool:
        before, order = len(self._gaps), np.argsort(observations[:, 3], kind="stable")
        queues, starts = np.unique(observations[order, 3], return_index=True)
        within = False  # a gap, in which no edge is looked for
        for queue, rows in zip(queues.tolist(), np.split(order, starts[1:]), strict=True):
            if queue not in self._gaps and (error := self._error(observations[rows])):
                at_edge = not within and not self._error(_shortened(observations[rows], True))
                self._gaps[queue] = Gap(error, at_edge)
            within = queue in self._gaps
        return len(self._gaps) > before

    def _error(self, observations: Observations) -> LookupError | None:
        try:
            self._read(observations)
        except LookupError as error:
            return error
        return None


def _shortened(observations: Observations, which: object) -> Observations:
    queues, changed = observations[:, 3], observations.copy()
    changed[:, 3] = np.where(np.asarray(which), np.nextafter(queues, np.float32(0)), queues)
    return changed
