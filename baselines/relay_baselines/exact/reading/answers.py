"""Ask any policy for the distribution of its action, and check that it hides no other."""

import sys
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray
from scipy.special import softmax

from relay_baselines.exact.engine.model import NotExact
from relay_gym import Scenario
from relay_gym.kinds import dynamics_for
from relay_gym.policies.actor import Actor, blamed, checked_actions
from relay_gym.policies.answers import Distributions, Probabilities, Scores, as_array
from relay_gym.policies.belongings import Belongings, borrowed
from relay_gym.policies.forms import network_of, sb3_model
from relay_gym.policies.rules import RulePolicy
from relay_gym.problem import Problem
from relay_gym.simulation.reading import Reading, ReadPolicy, reading_of
from relay_gym.support import Flags, Floats, Indices, Observations, batches
from relay_gym.support.origins import LIBRARIES, package_of
from relay_gym.wrapping.maps import Through, memory_in
from relay_gym.wrapping.probes import ProbeSlots
from relay_gym.wrapping.stack import Stack

#: law(observations, masks) gives a policy's actions, or the distribution that it draws them from.
#: Behind a user's wrappers, observations and actions may be of any type.
Law = Callable[[Any, Any], Any]
Answer = TypeVar("Answer")

_BATCH = 8192
_REPEATS = 200


class Gaussian(NamedTuple):
    """Independent normal components, with a row for each observation."""

    mean: Floats
    deviation: Floats
    #: The least and the greatest action, if tanh squashes a draw between them.
    squashed: tuple[ArrayLike, ArrayLike] | None = None
    #: Whether the policy itself clips a draw to its space.
    clipped: bool = False


class Sight:
    """Each method takes a batch of the env's own observations."""

    def __init__(self, scenario: Problem | Scenario, masked: bool) -> None:
        self._dynamics, self._masked = dynamics_for(scenario), masked
        self.actions = self._dynamics.actions
        self.space = self.actions.space

    def see(self, raw: Observations) -> tuple[Any, Any]:
        """The policy's observations, and its masks if it takes any."""
        return raw.copy(), self._dynamics.masks(raw.astype(np.float64)) if self._masked else None

    def reaching(self, raw: Observations, actions: Any) -> NDArray[Any]:
        """The valid actions that reach the env."""
        return self.actions.checked(actions, len(raw))


class WrappedSight(Sight):
    def __init__(self, scenario: Problem | Scenario, masked: bool, stack: Stack) -> None:
        super().__init__(scenario, masked)
        if (reason := memory_in(stack, masked)) is not None:
            raise NotExact.because(reason)
        self.space, self.stack, self._through = stack.space, stack, Through(stack, masked)

    def see(self, raw: Observations) -> tuple[Any, Any]:
        return self._through.see(self._slots(raw))

    def reaching(self, raw: Observations, actions: Any) -> NDArray[Any]:
        actions = checked_actions(actions, self.space, len(raw))
        reached = self._through.act(self._slots(raw), actions)
        if reached is None:
            raise NotExact.because(f"a step of {', '.join(self.stack.names)} is not one slot")
        return super().reaching(raw, reached)

    def _slots(self, raw: Observations) -> ProbeSlots:
        states, fading = self._dynamics.slots_showing(raw.astype(np.float64))
        return ProbeSlots(states, fading, raw, self._dynamics.queues(states))


def probability_reader(
    policy: ReadPolicy, scenario: Problem | Scenario
) -> Callable[[Observations], Floats]:
    """For each observation, the probability that each discrete action reaches the env."""
    reading = reading_of(policy, scenario, None)
    law, sight = law_and_sight(reading, scenario)

    def read(raw: Observations) -> Floats:
        return np.concatenate([_reaching(law(*sight.see(x)), sight, x) for x in in_batches(raw)])

    return CheckedReader(read, reading)


def _reaching(answer: object, sight: Sight, raw: Observations) -> Floats:
    if isinstance(answer, Gaussian):
        raise NotExact.because("a draw from a box cannot be read as a link: use deterministic")
    found, rows = np.zeros((len(raw), sight.actions.space.n)), np.arange(len(raw))
    if not isinstance(answer, Probabilities):
        found[rows, sight.reaching(raw, answer)] = 1.0
        return found
    probabilities = checked_probabilities(answer, sight.space)
    for action, column in enumerate(probabilities.T, sight.space.start):
        found[rows, sight.reaching(raw, np.full(len(raw), action))] += column
    return np.asarray(found / found.sum(axis=1, keepdims=True))


def in_batches(observations: Observations) -> Iterator[Observations]:
    return (observations[first : first + _BATCH] for first in range(0, len(observations), _BATCH))


def checked_probabilities(answer: Probabilities, space: object) -> Floats:
    rows = np.asarray(answer.probabilities, np.float64)
    if not isinstance(space, spaces.Discrete) or rows.ndim != 2 or rows.shape[1] != space.n:
        raise ValueError(
            f"action probabilities need a discrete space and a column for each action: got shape "
            f"{rows.shape} for {space}"
        )
    if not (rows.min() >= 0 and np.abs(rows.sum(axis=1) - 1).max() < 1e-4):
        raise ValueError("action probabilities must be at least 0, and sum to 1 in each row")
    return rows


def law_and_sight(reading: Reading, scenario: Problem | Scenario) -> tuple[Law, Sight]:
    """What the policy answers, and what lies between it and the env."""
    if reading.has_state:
        raise NotExact.because("the policy is recurrent: it returns a state, so it has memory")
    if reading.memory:
        raise NotExact.because(
            f"the policy has memory {reading.memory}, and so may answer one observation in "
            "different ways"
        )
    own, deterministic = reading.policy, reading.deterministic
    actor = Actor(own, scenario, deterministic, reading.space, reading.way)
    if (model := sb3_model(own)) is not None and not deterministic:
        sampled = _sampling_law(model)
        _require_borne_out(sampled, reading)
        law = _blamed(sampled)
    # A baseline's coin belongs to its protocol.
    elif reading.stated and (isinstance(own, RulePolicy) or not deterministic):
        law = _blamed(lambda seen, _: Probabilities(as_array(own.action_probabilities(seen))))
    else:
        law = _asking(actor)
    if reading.stack is None:
        return law, Sight(scenario, actor.masked)
    return law, WrappedSight(scenario, actor.masked, reading.stack)


def _require_borne_out(law: Law, reading: Reading) -> None:
    """A user's subclass of an SB3 policy may act by other code than that of its distribution."""
    if reading.episode is None:
        return
    with borrowed(reading.policy):
        answer = law(*reading.episode[:2])
    network = network_of(sb3_model(reading.policy))
    as_in_sb3 = package_of(network._predict) in LIBRARIES and reading.way.takes == "batch"
    if not (
        reading.bears_out(answer.probabilities) if isinstance(answer, Probabilities) else as_in_sb3
    ):
        raise NotExact.because("the model does not play by its action distribution")


def _blamed(law: Law) -> Law:
    """An error inside the policy gets a note with the observation that caused it."""

    def ask(seen: Any, masks: object) -> object:
        return blamed(lambda rows: law(*batches.rows((seen, masks), rows)), seen)

    return ask


def _asking(actor: Actor) -> Law:
    last = 0

    def law(seen: Any, masks: Any) -> object:
        # A batch of the same size continues the episode, and so shows what a start would clear.
        nonlocal last
        count = batches.size(seen)
        starts, last = np.full(count, count != last), count
        answer = actor.answer(seen, masks, starts)
        if actor.has_state:
            raise NotExact.because("the policy returns a state, so it has memory")
        if isinstance(answer, Scores) or (
            actor.deterministic and isinstance(answer, Probabilities | Distributions)
        ):
            return answer.actions(True)
        return _gaussian_of(answer) if isinstance(answer, Distributions) else answer

    return law


def _sampling_law(model: Any) -> Law:
    """What `predict(..., deterministic=False)` of Stable-Baselines3 draws from."""
    torch = sys.modules["torch"]
    network = network_of(model)
    space = network.action_space
    if getattr(getattr(network, "actor", network), "use_sde", False):
        raise NotExact.because("the policy's state-dependent noise has memory: use deterministic")
    if getattr(space, "start", 0):
        raise NotExact.because(f"Stable-Baselines3 ignores that {space} starts at {space.start}")
    if type(space) not in (spaces.Discrete, spaces.Box):
        raise NotExact.because(f"a draw from {space} cannot be read: use deterministic")

    def law(observations: object, masks: Flags | None) -> object:
        network.set_training_mode(False)
        with torch.no_grad():
            tensor = network.obs_to_tensor(observations)[0]
            if hasattr(network, "get_distribution"):  # PPO, A2C, TRPO, MaskablePPO
                drawn = network.get_distribution(tensor).distribution
                if isinstance(space, spaces.Box):
                    return Gaussian(as_array(drawn.mean), as_array(drawn.stddev), clipped=True)
                logits = as_array(drawn.logits)
                if masks is not None:  # as the library does: with all masked, all are as likely
                    logits[~masks.astype(bool)] = -1e8
                return Probabilities(softmax(logits, axis=1))
            if hasattr(getattr(network, "actor", None), "get_action_dist_params"):  # SAC, TQC
                mean, log_deviation, _ = map(as_array, network.actor.get_action_dist_params(tensor))
                return Gaussian(mean, np.exp(log_deviation), (space.low, space.high))

        greedy = network.predict(observations, deterministic=True)[0]
        if isinstance(space, spaces.Box):  # TD3 and DDPG add no noise in `predict`
            return greedy
        explores = getattr(model, "exploration_rate", 0.0)  # DQN
        return Probabilities((1 - explores) * np.eye(space.n)[greedy] + explores / space.n)

    return law


def _gaussian_of(drawn: Distributions) -> Gaussian:
    means, deviations, squashed, _ = zip(*map(_normal_of, drawn.laws), strict=True)
    return Gaussian(np.vstack(means), np.vstack(deviations), squashed[0])


def _normal_of(law: Any) -> Gaussian:
    """From a distribution of PyTorch."""
    kinds, squashed = sys.modules["torch"].distributions, None
    while isinstance(law, kinds.Independent | kinds.TransformedDistribution):
        transforms = [type(each) for each in getattr(law, "transforms", [])]
        if transforms and (squashed or transforms != [kinds.TanhTransform]):
            break
        law, squashed = law.base_dist, (-1.0, 1.0) if transforms else squashed
    if isinstance(law, kinds.MultivariateNormal) and not law.scale_tril.tril(-1).any():
        law = kinds.Normal(law.mean, law.stddev)
    if not isinstance(law, kinds.Normal):
        raise NotExact.because(
            f"a draw from {type(law).__name__} cannot be read: use deterministic"
        )
    return Gaussian(as_array(law.mean), as_array(law.stddev), squashed)


class CheckedReader(Generic[Answer]):
    """Checks that a policy of unknown kind answers the same question the same way.

    Each large batch is asked again in another order. Parts of the first are asked many times more,
    which finds a policy that flips one coin for a whole batch, or that counts its calls. A
    count too slow to show in that time gives itself away by changing.

    Only SB3's own `predict` is trusted to have no hidden randomness. It is asked again only for the
    sake of its wrappers, if it has any.
    """

    def __init__(self, read: Callable[[Observations], Answer], reading: Reading) -> None:
        self._read, self._reading = read, reading
        self._rng = np.random.default_rng(0)
        is_sb3 = sb3_model(reading.policy) is not None
        self._trusted, self._repeats = is_sb3 and not reading.stack, 0 if is_sb3 else _REPEATS

    def __call__(self, observations: Observations) -> Answer:
        """Each batch meets the policy as the user gave it."""
        with borrowed(self._reading.policy, self._reading.way.set_up) as held:
            answer = self._read(observations)
            if not self._trusted:
                self._ask_again(observations, answer, held)
            return answer

    def _ask_again(self, observations: Observations, answer: Answer, held: Belongings) -> None:
        count = len(observations)
        again = [self._rng.permutation(count)]
        again += [self._rng.integers(count, size=16) for _ in range(self._repeats)]
        self._repeats = 0
        for rows in again:
            other = self._read(observations[rows])
            same = self._agree(answer, rows, other)
            if not same.all() and not self._is_rounding(observations[rows[~same]]):
                raise NotExact.because(
                    "the policy answers one observation in different ways, so it has memory or "
                    "randomness that cannot be read (give it an action_probabilities method)"
                )
        if (place := held.memory(lambda: self._read(observations[again[-1]]))) is not None:
            raise NotExact.because(f"the policy keeps a count in {place}, so it has memory")

    def _agree(self, answer: Answer, rows: Indices, other: Answer) -> Flags:
        """Whether each row of `other` is that of these `rows` of the first answer."""
        same = np.isclose(np.asarray(other), np.asarray(answer)[rows], atol=1e-5)
        return np.asarray(same.all(axis=1))

    def _is_rounding(self, observations: Observations) -> bool:
        """Whether rounding explains other answers to these observations."""
        return False
