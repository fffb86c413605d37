"""Find out, by playing a policy, how it must be asked, and say in one line how it was read."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from relay_gym.declared.rules import RuleOfFields
from relay_gym.kinds import problem_of
from relay_gym.policies import forms
from relay_gym.policies.actor import IN_BATCHES, Actor, Way
from relay_gym.policies.answers import Distributions, Indirect, Probabilities, Scores, as_array
from relay_gym.policies.belongings import borrowed
from relay_gym.policies.rules import RulePolicy
from relay_gym.problem import Problem
from relay_gym.scenario import Scenario
from relay_gym.simulation.replays import Episode, Player, Replays, ignores_other_rows
from relay_gym.support import Floats
from relay_gym.support.origins import warn
from relay_gym.wrapping.entry import Policy, WrappedPolicy, prepared

_NO_SUCH_MODE = "the policy has no mode"
_BEYOND_CHANCE = np.log(1e7)  # a log likelihood ratio that a true claim reaches once in 10^7 plays
_ANSWERS: dict[type | None, str] = {
    Probabilities: "probabilities",
    Scores: "scores",
    Distributions: "a distribution",
    None: "actions",
}


@dataclass(frozen=True)
class Reading(WrappedPolicy):
    """A policy, with what playing it has shown. `str` gives that in one line.

    Attributes:
        deterministic: The mode. `named` tells whether the caller chose it.
        episode: What it played. None if it was not played.
        gives: The class of its answers, if those are `Indirect`.
        draws: Whether it draws random numbers, and `varies` whether its answers follow those.
        has_state: Whether it returns a state, which it then gets back.
        memory: Where it keeps a memory of its own, in words.
        stated: Whether its `action_probabilities` stand for it.
    """

    deterministic: bool = False
    named: bool = False
    way: Way = IN_BATCHES
    episode: Episode | None = None
    gives: type | None = None
    draws: bool = False
    varies: bool = False
    has_state: bool = False
    memory: str | None = None
    stated: bool = False

    @property
    def one_run(self) -> bool:
        """Whether it has one memory, which several lanes of a simulation would mix."""
        return self.memory is not None and self.way.takes != "batch"

    @property
    def has_modes(self) -> bool:
        takes_mode = "deterministic" in forms.keywords_of(self.policy)
        offers = takes_mode or self.stated or self.gives in (Probabilities, Distributions)
        return offers and not isinstance(self.policy, RulePolicy)

    def bears_out(self, probabilities: Floats) -> bool:
        """Whether the played actions may have been drawn with these probabilities.

        They are held against policies that mix in one action, or all alike, half of the time.
        """
        assert self.episode is not None
        taken = np.asarray(self.episode.actions) - getattr(self.space, "start", 0)
        claimed = np.maximum(probabilities[self.episode.steps, taken], 1e-300)
        tosses_coins = self.varies or self.gives is Probabilities
        if not tosses_coins and -np.log(claimed).sum() > _BEYOND_CHANCE:
            return False  # other coins would have given other actions
        actions = probabilities.shape[1]
        rivals = np.vstack([np.eye(actions), np.full(actions, 1 / actions)])[:, taken]
        return bool(np.log((1 + rivals / claimed) / 2).sum(axis=1).max() < _BEYOND_CHANCE)

    def __str__(self) -> str:
        memory = [f"memory {self.memory}"] * bool(self.memory)
        memory += ["a state that it gets back"] * self.has_state
        parts = [self._form(), self._mode(), f"with {' and '.join(memory) or 'no memory'}"]
        parts += ["given action masks"] * forms.takes_masks(self.policy)
        if self.way.note:
            parts.append("unchecked, since it fails on one observation")
        elif self.way.takes != "batch":
            parts.append("asked one observation at a time" + " in one run" * self.one_run)
        wrappers = ", ".join(self.stack.names) if self.stack else ""
        parts.append(f"through {wrappers or 'no wrappers'}")
        return f"Read as {'; '.join(parts + [self.other_problem] * bool(self.other_problem))}."

    def _form(self) -> str:
        policy = self.policy
        if isinstance(policy, RulePolicy):
            return "a baseline"
        if isinstance(policy, RuleOfFields):
            return "a rule of the system's fields"
        if forms.sb3_model(policy) is not None:
            return "a model of Stable-Baselines3, in evaluation mode"
        sampled = self.stated and not self.deterministic
        gives = "action_probabilities" if sampled else _ANSWERS[self.gives]
        if forms.is_module(policy):
            return f"a PyTorch module that gives {gives}, in evaluation mode"
        form = "an object with predict" if hasattr(policy, "predict") else "a function"
        return f"{'a table' if forms.is_table(policy) else form} that gives {gives}"

    def _mode(self) -> str:
        if isinstance(self.policy, RulePolicy | RuleOfFields):
            return "any coin of its rule is tossed"
        if not self.has_modes:
            plain = "the highest is taken" if self.gives is Scores else "not sampled"
            return "sampled by its own draws" if self.draws or self.varies else plain
        whose = " by default" if forms.own_mode(self.policy) is None else " by its own default"
        mode = "the likeliest action" if self.deterministic else "sampled"
        return f"{mode} (deterministic={self.deterministic}{whose * (not self.named)})"


#: A policy that has been read. A baseline without wrappers stays itself, to run compiled.
ReadPolicy = Reading | RulePolicy


def read_policy(
    policy: Policy,
    source: object,
    deterministic: bool | None,
    wrapped: bool | None,
    against_optimum: bool = True,
) -> tuple[ReadPolicy, Problem]:
    """The way in for every function that scores, from the user's policy and scenario or env."""
    policy, scenario = prepared(policy, source, wrapped, against_optimum)
    return read(policy, scenario, deterministic), problem_of(scenario)


def read(policy: Policy, problem: Problem | Scenario, deterministic: bool | None) -> ReadPolicy:
    """For a `prepared` policy."""
    if not isinstance(policy, RulePolicy):
        return reading_of(policy, problem, deterministic)
    if forms.preferred_mode(policy, deterministic):
        reading_of(policy, problem, deterministic)  # which warns if the rule has a coin
    return policy


def reading_of(policy: Policy, problem: Problem | Scenario, deterministic: bool | None) -> Reading:
    if isinstance(policy, Reading):
        return policy
    reading, problem = _unplayed(policy, deterministic), problem_of(problem)
    own = reading.policy
    actor = functools.partial(Actor, own, problem, reading.deterministic, reading.space)
    actor()  # which refuses a policy that does not fit
    # Our rules and SB3's own networks are read by their code, which the tests hold to their play.
    if (isinstance(own, RulePolicy) and not reading.deterministic) or forms.library_network(own):
        return reading
    with borrowed(own) as held:
        reading = _played(reading, Player(actor, held, problem, reading.stack))
    _warn_of_mode(reading)
    return reading


def line_of(policy: ReadPolicy) -> str:
    """How the policy was read."""
    return str(policy if isinstance(policy, Reading) else _unplayed(policy, None))


def _unplayed(policy: Policy, deterministic: bool | None) -> Reading:
    given = policy if isinstance(policy, WrappedPolicy) else WrappedPolicy(policy)
    own = given.policy
    is_rule = isinstance(own, RulePolicy)
    return Reading(
        **vars(given),
        deterministic=forms.preferred_mode(own, deterministic),
        named=deterministic is not None,
        has_state=own.scheduled if is_rule else forms.is_recurrent(forms.sb3_model(own)),
        stated=hasattr(own, "action_probabilities") and getattr(own, "_has_probabilities", True),
    )


def _played(reading: Reading, player: Player) -> Reading:
    try:
        way, episode = player.first_play()
    except Exception as error:
        return _unplayable(reading, player, error)
    first, has_state = episode.answers[0], player.actor.has_state
    gives = type(first) if isinstance(first, Indirect) else None
    if gives is Scores and way.takes == "row" and all((x[0] == 1).all() for x in episode.answers):
        raise ValueError("the policy's softmax runs over the batch: give it dim=-1")
    replays = Replays(player, episode, way)
    memory = replays.memory(has_state)
    if replays.aged and memory is None:
        warn(
            "the policy adds to a list as it acts, and is scored as if that list were a mere log: "
            "if the policy ever acts on the list, simulate it with lanes=1"
        )
    _require_all_arguments(reading.policy, replays, way)
    keeps_apart = replays.keeps_rows_apart(memory is not None)
    if keeps_apart is False and memory is None:
        warn(
            "the policy answers the rows of a batch otherwise than one observation, as after a "
            "softmax or a mean over axis 0, so it is asked one observation at a time"
        )
    way = way._replace(takes="batch") if keeps_apart else way
    reading = replace(reading, way=way, episode=episode, gives=gives, has_state=has_state)
    reading = replace(reading, memory=memory, draws=replays.draws, varies=replays.varies)
    return _with_probabilities_checked(reading)


def _require_all_arguments(policy: object, replays: Replays, way: Way) -> None:
    """The user's own loop may pass a state or masks in a way that the signature does not tell."""
    spare = {} if forms.state_parameter(policy) else forms.spare_parameters(policy)
    for name, default in spare.items():
        if replays.acts_otherwise(way._replace(state=name)):
            warning = (
                f"the policy acts otherwise if {name} is given the last part of its answer: if "
                "that part is its state, name the parameter state, and if not, leave the part out"
            )
            if default is None:
                raise ValueError(warning)
            warn(warning)  # more often it is a setting, such as a temperature
    if not forms.takes_masks(policy) and replays.acts_otherwise(way._replace(masked=True)):
        warn(
            "the policy acts otherwise if it is given action_masks, and is scored without them: "
            "to get them, it must have a parameter of that name"
        )


def _unplayable(reading: Reading, player: Player, error: Exception) -> Reading:
    """It may take only larger batches. If it fails on those too, scoring raises that error."""
    cause = f"{type(error).__name__}: {error}"
    try:
        independent = ignores_other_rows(player, player.play(None), IN_BATCHES)
    except Exception:
        independent = True
    if not independent:
        raise ValueError(
            "the policy's answer for one row of a batch depends on the other rows, and it fails on "
            f"one observation ({cause}): put its network into eval() mode, or score a function "
            "that takes one observation"
        ) from error
    return replace(reading, way=Way(note=f"Played one observation at a time, it raised {cause}"))


def _with_probabilities_checked(reading: Reading) -> Reading:
    episode = reading.episode
    if not reading.stated or reading.deterministic or episode is None:
        return reading
    try:
        stated = as_array(reading.policy.action_probabilities(episode.observations)).astype(float)
        if reading.memory or reading.has_state or reading.bears_out(stated):
            return reading
    except (TypeError, ValueError, IndexError):  # scoring names what is wrong with them
        return reading
    likeliest = not reading.varies and (stated.argmax(axis=1) == episode.actions).all()
    warn(
        "the policy plays the likeliest of its action_probabilities, and an exact score samples "
        "them: pass deterministic=True to score what it plays"
        if likeliest
        else "the policy does not play by its action_probabilities, so it is scored by its actions"
    )
    return replace(reading, stated=bool(likeliest))


def _warn_of_mode(reading: Reading) -> None:
    if not reading.named or reading.episode is None:
        return
    if reading.deterministic and reading.varies:
        cause = "it draws its actions all the same"
    elif reading.deterministic or reading.has_modes or reading.draws or reading.varies:
        return
    elif reading.gives is Scores:
        cause = "it gives scores, so its highest is taken. To be sampled it must give probabilities"
    else:
        cause = "it gives no probabilities, and takes no such argument, so it is not sampled"
    warn(f"{_NO_SUCH_MODE} deterministic={reading.deterministic}: {cause}")


@contextlib.contextmanager
def modes_unspoken() -> Iterator[None]:
    """For work that names a mode of its own accord, which a policy may then lack."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _NO_SUCH_MODE)
        yield
