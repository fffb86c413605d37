"""The settings of a training run: which exist, what each allows, and their tuned values."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from importlib import resources

from gymnasium import spaces

from relay_agents.training import Settings
from relay_agents.training.judge import scores_quickly
from relay_agents.training.relays import traits
from relay_gym.declared.dynamics import Unlisted
from relay_gym.declared.problem import SystemProblem
from relay_gym.kinds import problem_of
from relay_gym.problem import Problem
from relay_gym.scenario.rules import KINDS as SCENARIO_FIELDS
from relay_gym.support import checks
from relay_gym.support.checks import BOOLEAN, NON_NEGATIVE, NONE, POSITIVE, Kind

ALGORITHMS = ("ppo", "dqn", "sac")


def _widths(value: str | Iterable[object]) -> list[int]:
    parts = re.split(r"[\s,]+", value.strip("[]() ")) if isinstance(value, str) else value
    return [checks.whole(1, 4096).convert(part) for part in parts]


_COUNT = checks.whole(1)
_SHARE = checks.between(0, 1)

# What relay-gym itself reads. The docstring of `train` describes them.
_OWN: dict[str, Kind] = {
    "steps": _COUNT,
    "n_envs": checks.whole(1, 2**16),
    "episode_slots": NONE | _COUNT,
    "random_start": BOOLEAN,
    "shape_rewards": BOOLEAN,
    "scale_inputs": BOOLEAN,
    "anneal_to": _SHARE,
    "price_interval": _COUNT,
    "price_step": NON_NEGATIVE,
    "price_kick": NON_NEGATIVE,
    "limit_margin": checks.between(0, 0.5),
    "checkpoints": _COUNT,
    "simulation_slots": checks.whole(1000),
}

# Those of PPO alone. A run on a `Scenario` without the first has none of the others.
_LEARNED: dict[str, Kind] = {
    "learn_potential": BOOLEAN,
    "average_over": checks.between(0, 0.9),
    "settle_over": checks.between(0, 0.9),
}
_MEDIUM_RUN, _SHORT_RUN = 1_600_000, 400_000

# What goes into SB3's `policy_kwargs`.
NETWORK: dict[str, Kind] = {
    "net_arch": Kind("a list of layer widths from 1 to 4096", _widths),
    "activation": checks.choice("tanh", "relu"),
    "log_std_init": checks.REAL,
}

# What goes to the algorithm's constructor.
_SHARED = {"learning_rate": POSITIVE, "batch_size": checks.whole(2), "gamma": _SHARE}
_REPLAY = _SHARED | {
    "buffer_size": _COUNT,
    "learning_starts": checks.whole(0),
    "tau": _SHARE,
    "train_freq": _COUNT,
    "gradient_steps": _COUNT,
    "target_update_interval": _COUNT,
}
KEYWORDS: dict[str, dict[str, Kind]] = {
    "ppo": _SHARED
    | {
        "n_steps": checks.whole(2),
        "n_epochs": _COUNT,
        "gae_lambda": _SHARE,
        "clip_range": POSITIVE,
        "normalize_advantage": BOOLEAN,
        "ent_coef": NON_NEGATIVE,
        "vf_coef": NON_NEGATIVE,
        "max_grad_norm": POSITIVE,
        "target_kl": NONE | POSITIVE,
    },
    "dqn": _REPLAY
    | {
        "exploration_fraction": checks.number("above 0 and at most 1", lambda x: 0 < x <= 1),
        "exploration_initial_eps": _SHARE,
        "exploration_final_eps": _SHARE,
        "max_grad_norm": POSITIVE,
    },
    "sac": _REPLAY
    | {
        "ent_coef": POSITIVE | checks.choice("auto"),
        "target_entropy": checks.REAL | checks.choice("auto"),
    },
}


def algorithms_for(problem: object) -> list[str]:
    """The algorithms that suit a problem's actions."""
    discrete = isinstance(problem_of(problem).action_space, spaces.Discrete)
    return ["ppo", "dqn" if discrete else "sac"]


def check_algorithm(algo: object, problem: object) -> str:
    name = str(checks.choice(*ALGORITHMS)("algo", algo))
    suitable = algorithms_for(problem)
    if name not in suitable:
        needs = {
            "dqn": "discrete actions (set power_levels)",
            "sac": "continuous actions (a Scenario in power mode, without power_levels)",
        }
        raise ValueError(f"{name} needs {needs[name]}; this scenario takes {' or '.join(suitable)}")
    return name


def check_settings(algo: str, given: Mapping[str, object]) -> Settings:
    """The clean form of settings, which may arrive as text."""
    kinds = _OWN | NETWORK | KEYWORDS[algo]
    if algo == "ppo":
        kinds |= _LEARNED
    else:
        del kinds["log_std_init"]
    for name in given:
        if name not in kinds:
            hint = checks.hint(name, sorted(kinds), 0.75)
            if name in SCENARIO_FIELDS:
                hint = "it is a field of the scenario, so change it there"
            raise ValueError(f"{algo} has no setting {name!r}: {hint}")
    return {name: kinds[name](name, value) for name, value in given.items()}


def settings_for(
    source: object, algo: str, tuned: bool = True, changes: Mapping[str, object] | None = None
) -> Settings:
    """All settings of a run. One that is absent has SB3's default."""
    problem = problem_of(source)
    algo = check_algorithm(algo, problem)
    changes = check_settings(algo, changes or {})
    tuned = checks.BOOLEAN("tuned", tuned)
    if isinstance(problem, SystemProblem):
        return _system_settings(problem, algo, tuned, changes)
    may_learn = algo == "ppo" and tuned and changes.get("shape_rewards", True)
    # A discount of the caller's own is meant for rewards that do not hold the future.
    suits = may_learn and not changes.get("gamma") and traits.suits_post_decision_values(problem)
    learned = changes.get("learn_potential", suits)
    if learned and not may_learn:
        raise ValueError("learn_potential needs the tuned settings, and shape_rewards")
    if not learned and (stray := sorted(changes.keys() & _LEARNED.keys() - {"learn_potential"})):
        raise ValueError(f"{stray[0]} needs learn_potential, which this run is without")
    own = "ppo_plain" if algo == "ppo" and not learned else algo
    files = [_read("base"), _read(own) if tuned else {}]
    settings: Settings = {}
    by_default = may_learn and "learn_potential" not in changes
    for name in _blocks(problem, changes.get("steps", _MEDIUM_RUN), by_default):
        for blocks in files:
            settings |= blocks.get(name, {})
    if learned and "n_envs" in changes:  # a rollout keeps its size
        rollout = settings["n_envs"] * settings["n_steps"]
        settings["n_steps"] = max(settings["n_steps"], rollout // changes["n_envs"])
    return check_settings(algo, settings | changes)


def _system_settings(problem: SystemProblem, algo: str, tuned: bool, changes: Settings) -> Settings:
    for name in ("learn_potential", "random_start", "settle_over"):
        if changes.get(name):
            raise ValueError(f"{name} is for a Scenario, and {problem.layout.name} is a System")
    if not problem.layout.observation_names:
        raise ValueError(
            f"{problem.layout.name} shows no field, and a network needs an input: add one that "
            'never changes, such as {"nothing": 0} in state()'
        )
    unlisted = isinstance(problem.dynamics, Unlisted)
    applies = {
        "all": tuned,
        algo: tuned,
        f"{algo}_short": tuned and (unlisted or changes.get("steps", _MEDIUM_RUN) < _SHORT_RUN),
        "simulated": not scores_quickly(problem),
        "unlisted": unlisted,
    }
    settings, blocks = _read("base")["all"], _read("system")
    for name in (name for name, does in applies.items() if does):
        settings |= blocks[name]
    return check_settings(algo, settings | changes)


def _blocks(problem: Problem, steps: int, by_default: bool) -> list[str]:
    """`by_default` says that the caller left `learn_potential` to us."""
    applies = {
        "all": True,
        **traits.preset_blocks(problem),
        "medium": steps < _MEDIUM_RUN,
        "short": steps < _SHORT_RUN,
        "simulated": traits.is_simulated(problem),
        "short_by_default": steps < _SHORT_RUN and by_default,
    }
    return [name for name, does in applies.items() if does]


def _read(name: str) -> dict[str, Settings]:
    file = resources.files("relay_agents.training") / "presets" / f"{name}.toml"
    return tomllib.loads(file.read_text(encoding="utf-8"))
