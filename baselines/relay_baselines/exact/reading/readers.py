"""Read the distribution of a memoryless policy's action, or refuse a policy that hides it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from relay_baselines.exact.banded.chain.decisions import Choices, Reader
from relay_baselines.exact.banded.lookahead import Plans, fill_choices
from relay_baselines.exact.finite.errors import NotExact
from relay_baselines.exact.reading.consistency import CheckedReader
from relay_gym import Scenario
from relay_gym.policies.actor import Actor, preferred_mode
from relay_gym.policies.rules import RulePolicy
from relay_gym.support import Floats
from relay_gym.systems.one_relay.spaces import RelayActions

_BATCH = 8192
FEWEST_NODES = 12


def reader_of(
    policy: Any, scenario: Scenario, deterministic: bool | None, nodes: int = FEWEST_NODES
) -> Reader:
    """A continuous distribution of powers is read at so many `nodes`, and at its two ends."""
    deterministic = preferred_mode(policy, deterministic)
    if isinstance(policy, RulePolicy):
        return _rule_reader(policy, scenario)
    Actor(policy, scenario)  # refuses what is no policy, or acts in another space

    from relay_baselines.exact.reading import networks

    network = networks.known_network(policy)
    if network is not None and not deterministic:
        return _batched(networks.sampling_reader(network, scenario, nodes))
    if hasattr(policy, "action_probabilities") and not deterministic:
        actions = RelayActions(scenario)
        read = _batched(lambda seen: discrete_choices(actions, policy.action_probabilities(seen)))
    else:
        read = _batched(_action_reader(policy, scenario, deterministic))
    return read if network is not None else CheckedReader(read, policy)


def is_sampled_network(policy: Any, deterministic: bool | None) -> bool:
    from relay_baselines.exact.reading import networks

    return networks.known_network(policy) is not None and not preferred_mode(policy, deterministic)


def certain_power(relay: Floats, power: Floats) -> Choices:
    return Choices(relay, power[:, None], np.ones((len(relay), 1)))


def discrete_choices(actions: RelayActions, probabilities: Any) -> Choices:
    """Choices from a row of action probabilities for each observation."""
    rows = np.asarray(probabilities, np.float64)
    if not actions.discrete or rows.ndim != 2 or rows.shape[1] != len(actions.powers):
        raise ValueError(
            f"action probabilities need a discrete space and a column for each action: got shape "
            f"{rows.shape} for {actions.space}"
        )
    total = rows.sum(axis=1)
    if not (rows.min() >= 0 and np.abs(total - 1).max() < 1e-4):
        raise ValueError("action probabilities must be at least 0, and sum to 1 in each row")
    relay = rows[:, 1:].sum(axis=1)
    shares = rows[:, 1:] / np.maximum(relay, 1e-300)[:, None]
    return Choices(relay / total, np.tile(actions.powers[1:], (len(rows), 1)), shares)


def _rule_reader(policy: RulePolicy, scenario: Scenario) -> Reader:
    if policy.scheduled:
        raise NotExact.because("the policy follows a schedule, so it has memory")
    native = policy.acts_natively_in(scenario)
    mine, theirs = RelayActions(policy.scenario), RelayActions(scenario)

    def read(observations: NDArray[np.float32]) -> Choices:
        if isinstance(policy.parameters, Plans):
            relay, powers, shares = plans_reader(policy.parameters)(observations)
        else:
            relay, powers, shares = certain_power(*policy.decide(observations))
        if not native:
            actions = mine.encode(np.ones(powers.size, bool), powers.ravel())
            powers = theirs.decode(actions, powers.size)[1].reshape(powers.shape)
        return Choices(relay, np.minimum(powers, scenario.peak_power), shares)

    return read


def plans_reader(plans: Plans) -> Reader:
    def read(observations: NDArray[np.float32]) -> Choices:
        shape = len(observations), len(plans.odds)
        choices = Choices(np.empty(shape[0]), np.empty(shape), np.empty(shape))
        fill_choices(plans, np.ascontiguousarray(observations), *choices)
        return choices

    return read


def _action_reader(policy: Any, scenario: Scenario, deterministic: bool) -> Reader:
    actions = RelayActions(scenario)

    def read(observations: NDArray[np.float32]) -> Choices:
        actor = Actor(policy, scenario, deterministic)
        relay, power = actions.decode(actor(observations.copy()), len(observations))
        if actor.state is not None:
            raise NotExact.because("the policy returns a state, so it has memory")
        return certain_power(relay.astype(np.float64), power * relay)

    return read


def _batched(read: Reader) -> Reader:
    def read_in_batches(observations: NDArray[np.float32]) -> Choices:
        parts = [read(observations[i : i + _BATCH]) for i in range(0, len(observations), _BATCH)]
        return Choices(*map(np.concatenate, zip(*parts, strict=True)))

    return read_in_batches
