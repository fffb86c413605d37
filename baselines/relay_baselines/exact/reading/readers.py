"""A reader for each kind of policy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from relay_baselines.exact.engine.errors import NotExact
from relay_baselines.exact.reading import networks
from relay_baselines.exact.reading.choices import (
    Choices,
    Reader,
    certain_power,
    checked_odds,
    mixed_choices,
)
from relay_baselines.exact.reading.consistency import CheckedReader
from relay_baselines.exact.reading.gaps import Gaps, WithGaps
from relay_baselines.exact.reading.gaussian import Gaussian, gaussian_choices, gaussian_of
from relay_baselines.exact.reading.sight import WrappedSight, sight_of
from relay_baselines.exact.reading.views import View, WrappedView
from relay_gym import Scenario
from relay_gym.dynamics.one_relay.spaces import RelayActions
from relay_gym.policies.actor import Actor
from relay_gym.policies.answers import Drawn, Odds, Scores, as_array
from relay_gym.policies.belongings import borrowed
from relay_gym.policies.blame import blamed
from relay_gym.policies.modules import is_module, sb3_model
from relay_gym.policies.rules import RulePolicy
from relay_gym.policies.signature import preferred_mode
from relay_gym.simulation.reading import Reading, reading_of
from relay_gym.support import Observations, batches
from relay_gym.support.origins import LIBRARIES, package_of
from relay_gym.wrapping.entry import stack_of, unwrapped

#: law(observations, masks) gives a policy's actions, or the distribution that it draws them from.
Law = Callable[[Any, Any], Any]

BATCH = 8192
FEWEST_NODES = 12


def reader_of(
    policy: Any,
    scenario: Scenario,
    deterministic: bool | None,
    nodes: int = FEWEST_NODES,
    gaps: Gaps | None = None,
) -> Reader:
    """A continuous distribution of powers is read at so many `nodes`, and at its two ends.

    With `gaps`, a policy may lack entries, and those are noted there.
    """
    if isinstance(policy, RulePolicy):
        return _rule_reader(policy, scenario)
    require_no_schedule(policy)
    policy = reading_of(policy, scenario, deterministic)
    own, (law, masked) = policy.policy, law_of_policy(policy, scenario)
    sight = sight_of(policy, scenario, masked)
    view = (
        WrappedView(scenario, sight) if isinstance(sight, WrappedSight) else View(scenario, sight)
    )
    is_rule = isinstance(own, RulePolicy)
    read = _wrapped_rule_reader(own, view) if is_rule else _law_reader(law, view, nodes)
    read = _batched(read) if gaps is None else WithGaps(_batched(read), gaps)
    return checked(CheckedReader, read, policy)


def law_of_policy(reading: Reading, scenario: Scenario) -> tuple[Law, bool]:
    """Also whether it takes masks."""
    if reading.has_state:
        raise NotExact.because("the policy is recurrent: it returns a state, so it has memory")
    if reading.memory:
        raise NotExact.because(
            f"the policy has memory {reading.memory}, and so may answer one observation in "
            "different ways"
        )
    (own, space), deterministic = unwrapped(reading), reading.deterministic
    actor = Actor(own, scenario, deterministic, space, reading.way)
    if (model := sb3_model(own)) is not None and not deterministic:
        law = networks.sampling_law(model)
        _require_borne_out(law, reading)
        return _blamed(law), actor.masked
    # A baseline's coin belongs to its protocol.
    if reading.stated and (isinstance(own, RulePolicy) or not deterministic):
        return _blamed(lambda seen, _: Odds(as_array(own.action_probabilities(seen)))), actor.masked
    return _asking(actor), actor.masked


def _require_borne_out(law: Law, reading: Reading) -> None:
    """A user's subclass of an SB3 policy may act by other code than that of its distribution."""
    if reading.episode is None:
        return
    with borrowed(reading.policy):
        answer = law(*reading.episode[:2])
    network = getattr(model := sb3_model(reading.policy), "policy", model)
    as_in_sb3 = package_of(network._predict) in LIBRARIES and reading.way.takes == "batch"
    if not (reading.bears_out(answer.probabilities) if isinstance(answer, Odds) else as_in_sb3):
        raise NotExact.because("the model does not play by its action distribution")


def checked(kind: type[CheckedReader], read: Any, reading: Reading) -> Any:
    """Only SB3's own `predict` is trusted to have no hidden randomness."""
    if sb3_model(reading.policy) is None:
        return kind(read, reading)
    return kind(read, reading, repeats=0 if reading.stack else None)  # for the wrappers


def require_no_schedule(policy: Any) -> None:
    own = unwrapped(policy)[0]
    if isinstance(own, RulePolicy) and own.scheduled:
        raise NotExact.because("the policy follows a schedule, so it has memory")


def draws_from_a_box(policy: Any, scenario: Scenario, deterministic: bool | None) -> bool:
    """Whether the policy may have a continuous distribution of powers."""
    own, space = unwrapped(policy)
    network = sb3_model(own) is not None or is_module(own) or getattr(policy, "gives", 0) is Drawn
    in_a_box = (space or RelayActions(scenario).space).shape != () and scenario.mode == "power"
    return network and in_a_box and not preferred_mode(own, deterministic)


def is_sampled_network(policy: Any, deterministic: bool | None) -> bool:
    """Whether it is one of SB3 that acts on the bare env."""
    own = unwrapped(policy)[0]
    bare = sb3_model(own) is not None and stack_of(policy) is None
    return bare and not preferred_mode(own, deterministic)


def _blamed(law: Law) -> Law:
    def ask(seen: Any, masks: Any) -> Any:
        return blamed(lambda rows: law(*batches.rows((seen, masks), rows)), seen)

    return ask


def _asking(actor: Actor) -> Law:
    last = 0

    def law(seen: Any, masks: Any) -> Any:
        # A batch of the same size continues the episode, and so shows what a start would clear.
        nonlocal last
        count = batches.size(seen)
        starts, last = np.full(count, count != last), count
        answer = actor.answer(seen, masks, starts)
        if actor.has_state:
            raise NotExact.because("the policy returns a state, so it has memory")
        if isinstance(answer, Scores) or (actor.deterministic and isinstance(answer, Odds | Drawn)):
            return answer.actions(True)
        return gaussian_of(answer) if isinstance(answer, Drawn) else answer

    return law


def _law_reader(law: Law, view: View, nodes: int) -> Reader:
    def read(raw: Observations) -> Choices:
        answer = law(*view.see(raw))
        if isinstance(answer, Odds):
            return view.choices(raw, checked_odds(answer.probabilities, view.space))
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

    return read


def _wrapped_rule_reader(policy: RulePolicy, view: View) -> Reader:
    """Its choices for what it sees, each turned into an action and passed through the wrappers."""
    own, actions = _rule_reader(policy, policy.scenario), RelayActions(policy.scenario)

    def read(raw: Observations) -> Choices:
        relay, powers, shares = own(np.asarray(view.see(raw)[0], np.float32))
        odds = np.column_stack([1 - relay, relay[:, None] * shares])
        meant = [(False, powers[:, 0]), *((True, column) for column in powers.T)]
        done = [view.decode(raw, actions.encode(np.full(len(raw), on), x)) for on, x in meant]
        sends, powers = map(np.column_stack, zip(*done, strict=True))
        return mixed_choices(odds * sends, np.ones(len(raw)), powers * sends)

    return read


def _rule_reader(policy: RulePolicy, scenario: Scenario) -> Reader:
    require_no_schedule(policy)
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


def _batched(read: Reader) -> Reader:
    def read_in_batches(observations: Observations) -> Choices:
        parts = [read(observations[i : i + BATCH]) for i in range(0, len(observations), BATCH)]
        return Choices(*map(np.concatenate, zip(*parts, strict=True)))

    return read_in_batches
