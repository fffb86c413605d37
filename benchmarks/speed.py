"""The speed of the envs and of the simulation, each beside a peer in the same run.

    python benchmarks/speed.py

Run it on an idle machine. It exits with status 1 if a target is missed.
"""

import functools
import importlib.util
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv
from timing import in_new_process, print_table, seconds, verdict

import relay_agents
import relay_baselines
import relay_gym

IDS = {"fixed": "RelayFixed-v0", "mixed": "RelayMixed-v0", "power": "RelayPower-v0"}
# The default peak power has a short cut, which any other must do without.
IDS["power, another peak"] = "AnotherPeak-v0"
gym.register(
    "AnotherPeak-v0",
    "relay_gym:RelayEnv",
    max_episode_steps=1000,
    kwargs={"mode": "power", "power_price": 0.369, "peak_power_db": 18.5},
    vector_entry_point="relay_gym:RelayVectorEnv",
)
#: Each with its target. Their draws take several random numbers for each link.
OTHER_FADING: list[tuple[str, dict[str, Any], float]] = [
    ("Nakagami fading, m = 2", {"fading": "nakagami", "fading_shape": 2}, 1.8),
    ("correlated fading", {"correlation": 0.9}, 1.5),
]
SLOTS = 10**7
NETWORK_HEADER = ["1,024 envs of", "against vector CartPole", "time against 2 relays", "target"]


class Job(NamedTuple):
    run: Callable[[], object]
    steps: int


def single(env_id: str, steps: int = 20_000, recorded: bool = False) -> Job:
    env = gym.make(env_id)
    env = relay_baselines.RecordRegret(env) if recorded else env
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]
    env.reset(seed=0)

    def run() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return Job(run, steps)


def batched(envs: Any, space: gym.Space[Any], count: int, calls: int) -> Job:
    batch = gym.vector.utils.batch_space(space, count)
    batch.seed(0)
    actions = [batch.sample() for _ in range(min(calls, 50))]
    envs.reset()

    def run() -> None:
        for call in range(calls):
            envs.step(actions[call % len(actions)])

    return Job(run, count * calls)


def vector(env_id: str, mode: str = "vector_entry_point", **fields: Any) -> Job:
    envs = gym.make_vec(env_id, 1024, vectorization_mode=mode, **fields)
    return batched(envs, envs.single_action_space, 1024, 20 if mode == "sync" else 2000)


def recorded_vector(env_id: str, count: int, mode: str, recorded: bool = True) -> Job:
    envs = gym.make_vec(env_id, count, vectorization_mode=mode)
    envs = relay_baselines.RecordVectorRegret(envs) if recorded else envs
    return batched(envs, envs.single_action_space, count, 200 if mode == "async" else 2000)


def envpool_cartpole() -> Job:
    import envpool

    envs = envpool.make_gymnasium("CartPole-v1", num_envs=1024)
    return batched(envs, gym.spaces.Discrete(2), 1024, 200)


def gymnax_cartpole(calls: int = 2000) -> Job:
    """All steps in one compiled `scan`, which returns each observation, reward and end."""
    import gymnax
    import jax

    env, parameters = gymnax.make("CartPole-v1")
    first, later, choices = jax.random.split(jax.random.key(0), 3)
    _, start = jax.vmap(env.reset, (0, None))(jax.random.split(first, 1024), parameters)
    inputs = jax.random.split(later, calls), jax.random.randint(choices, (calls, 1024), 0, 2)

    def step(state: Any, given: Any) -> Any:
        keys = jax.random.split(given[0], 1024)
        seen, state, *rest = jax.vmap(env.step, (0, 0, 0, None))(keys, state, given[1], parameters)
        return state, (seen, *rest[:-1])

    rollout = jax.jit(lambda state, inputs: jax.lax.scan(step, state, inputs))
    return Job(lambda: jax.block_until_ready(rollout(start, inputs)), 1024 * calls)


def simulation(env_id: str) -> Job:
    policy = relay_baselines.make("optimal", env_id)
    return Job(lambda: relay_gym.simulate(policy, env_id, SLOTS), SLOTS)


def draws(block: int = 15_625) -> Job:
    """Into one small array, which is NumPy's quickest way."""
    rng, out = np.random.default_rng(0), np.empty((2, block))
    return Job(lambda: [rng.standard_exponential(out=out) for _ in range(SLOTS // block)], SLOTS)


def sb3(env_id: str, native: bool = True) -> Job:
    if native:
        envs = relay_agents.make_vec_env(env_id, n_envs=64, seed=0)
    else:
        envs = DummyVecEnv([lambda: gym.make(env_id)] * 64)
    return batched(envs, envs.action_space, 64, 2000 if native else 200)


class Race(NamedTuple):
    what: str
    against: str
    ours: Callable[[str], Job]
    peer: Callable[[str], Job]
    target: float | None
    every_mode: bool = True  # else the target is for fixed mode
    package: str = "gymnasium"  # the race is left out if this is not installed


RACES = [
    Race(
        "one env through `gym.make`", "`CartPole-v1`", single, lambda _: single("CartPole-v1"), 2.3
    ),
    Race(
        "vector env, 1,024 envs",
        "Gymnasium's native vector CartPole",
        vector,
        lambda _: vector("CartPole-v1"),
        3,
    ),
    *(
        Race(
            f"the same, with {name}",
            "the same",
            functools.partial(vector, **fields),
            lambda _: vector("CartPole-v1"),
            target,
        )
        for name, fields, target in OTHER_FADING
    ),
    Race(
        "vector env, 1,024 envs",
        "the same env in `SyncVectorEnv`",
        vector,
        lambda env_id: vector(env_id, "sync"),
        100,
    ),
    Race(
        "`simulate`, `optimal` baseline, 10^7 slots",
        "NumPy drawing two exponentials a slot",
        simulation,
        lambda _: draws(),
        0.5,
        every_mode=False,
    ),
    Race(
        "SB3 `VecEnv`, 64 envs",
        "the same env in `DummyVecEnv`",
        sb3,
        lambda env_id: sb3(env_id, native=False),
        5,
    ),
    Race(
        "one env under `RecordRegret`",
        "the same without",
        functools.partial(single, recorded=True),
        single,
        0.45,
    ),
    *(
        Race(
            f"{name} under `RecordVectorRegret`",
            "the same without",
            functools.partial(recorded_vector, count=count, mode=mode),
            functools.partial(recorded_vector, count=count, mode=mode, recorded=False),
            target,
        )
        # Asking the workers for their costs is a second round trip, so 0.5 is about the most there.
        # A native step is one compiled call, so the recorder's own call and its Python weigh more.
        for name, count, mode, target in [
            ("2 envs in `AsyncVectorEnv`", 2, "async", 0.4),
            ("vector env, 64 envs,", 64, "vector_entry_point", 0.18),
            ("vector env, 1,024 envs,", 1024, "vector_entry_point", 0.3),
        ]
    ),
    Race(
        "vector env, 1,024 envs",
        "gymnax's CartPole under `jit` and `scan`",
        vector,
        lambda _: gymnax_cartpole(),
        5,
        every_mode=False,
        package="gymnax",
    ),
    Race(
        "vector env, 1,024 envs",
        "EnvPool's CartPole",
        vector,
        lambda _: envpool_cartpole(),
        None,
        package="envpool",
    ),
]


def race_rows() -> Iterator[list[str]]:
    for race in (race for race in RACES if importlib.util.find_spec(race.package)):
        # All modes share the rounds, so that the columns of a row can be compared.
        jobs = [make(env_id) for env_id in IDS.values() for make in (race.ours, race.peer)]
        times = seconds(*(job.run for job in jobs), rounds=15)
        rates = [job.steps / taken for job, taken in zip(jobs, times, strict=True)]
        ratios = [ours / peer for ours, peer in zip(rates[::2], rates[1::2], strict=True)]
        least, scope = (min(ratios), "") if race.every_mode else (ratios[0], " (fixed)")
        target = verdict(f"{race.target}×{scope}", least >= race.target) if race.target else ""
        shown = [f"{ratio:.{0 if ratio >= 20 else 1 if ratio >= 1 else 2}f}×" for ratio in ratios]
        yield [race.what, race.against, *shown, target, f"{rates[0] / 1e6:.2g} million"]


def network_rows() -> Iterator[list[str]]:
    """The time of a step may grow as the number of relays does, and no faster."""
    counts = [2, 4, 8, 16, 32]
    ids = [each for each in relay_gym.ENV_IDS if relay_gym.Scenario.from_id(each).relays == 3]
    jobs = [*map(vector, ids), *(vector("RelayFixed-v0", relays=count) for count in counts)]
    peer, *times = seconds(*(job.run for job in (vector("CartPole-v1"), *jobs)), rounds=9)
    for env_id, taken in zip(ids, times, strict=False):
        yield [f"`{env_id}`", f"{peer / taken:.2f}×", "", verdict("1.5×", peer >= 1.5 * taken)]
    for count, taken in zip(counts, times[len(ids) :], strict=True):
        growth, most = taken / times[len(ids)], count / counts[0]
        target = verdict(f"at most {most:g}×", growth <= most)
        yield [f"`relays={count}`", f"{peer / taken:.2f}×", f"{growth:.1f}×", target]


def peak_megabytes(slots: int) -> float:
    code = (
        "import relay_gym, relay_baselines as b;"
        f"relay_gym.simulate(b.make('optimal', 'RelayFixed-v0'), 'RelayFixed-v0', {slots})"
    )
    return in_new_process(code)[-1]


def other_rows() -> Iterator[list[str]]:
    short, long = peak_megabytes(SLOTS), peak_megabytes(100 * SLOTS)
    memory = f"{short:.0f} MB and {long:.0f} MB"
    yield [
        "peak memory of `simulate` at 10^7 and 10^9 slots",
        memory,
        verdict("the same", long < 1.05 * short),
    ]
    command = [sys.executable, "-m", "relay_agents", "--help"]
    (taken,) = seconds(lambda: subprocess.run(command, check=True, capture_output=True))
    yield ["`relay-gym --help`", f"{taken:.2f} s", verdict("0.5 s", taken < 0.5)]


if __name__ == "__main__":
    header = ["what", "against", *IDS, "target", "steps a second (fixed)"]
    met = [
        print_table(header, race_rows()),
        print_table(NETWORK_HEADER, network_rows()),
        print_table(["what", "measured", "target"], other_rows()),
    ]
    sys.exit(not all(met))
