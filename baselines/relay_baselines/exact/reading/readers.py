"""A reader for each kind of policy."""

from typing import Any

import numpy as np

from relay_baselines.exact.finite.errors import NotExact
from relay_baselines.exact.reading import networks
from relay_baselines.exact.reading.choices import Choices, Reader, certain_power, discrete_choices
from relay_baselines.exact.reading.consistency import CheckedReader
from relay_gym import Scenario
from relay_gym.policies.actor import Actor, preferred_mode
from relay_gym.policies.rules import RulePolicy
from relay_gym.support import Observations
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
    return networks.known_network(policy) is not None and not preferred_mode(policy, deterministic)


def _rule_reader(policy: RulePolicy, scenario: Scenario) -> Reader:
    if policy.scheduled:
        raise NotExact.because("the policy follows a schedule, so it has memory")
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


def _action_reader(policy: Any, scenario: Scenario, deterministic: bool) -> Reader:
    actions = RelayActions(scenario)

    def read(observations: Observations) -> Choices:
        actor = Actor(policy, scenario, deterministic)
        relay, power = actions.decode(actor(observations.copy()), len(observations))
        if actor.state is not None:
            raise NotExact.because("the policy returns a state, so it has memory")
        return certain_power(relay.astype(np.float64), power * relay)

    return read


def _batched(read: Reader) -> Reader:
    def read_in_batches(observations: Observations) -> Choices:
        parts = [read(observations[i : i + _BATCH]) for i in range(0, len(observations), _BATCH)]
        return Choices(*map(np.concatenate, zip(*parts, strict=True)))

    return read_in_batches
