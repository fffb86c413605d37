"""What a program can rely on in a release. The tests beside this file hold today's code to it.

    python tests/released/record.py tests/released/data/COMMIT.zip

Run that once, with the release installed. The record is never made again.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

import relay_agents
import relay_baselines
import relay_gym
from relay_agents.cli import cli, main

EXPORTING = [
    "relay_gym",
    "relay_gym.rendering",
    "relay_baselines",
    "relay_baselines.exact",
    "relay_baselines.protocols",
    "relay_baselines.theory",
    "relay_agents",
    "relay_agents.cli",
    "relay_agents.comparison",
    "relay_agents.storage",
]
VARIANTS = {
    "as registered": {},
    "changed": {"snr_db": 3, "buffer_size": 7, "initial_queue": "uniform", "arrival_credit": 0.3},
}
OWN_VARIANTS = {
    "RelayFixed-v0": {"retransmit": False, "observe_snr": False, "relay_rate": 1.3},
    "RelayFixedDelay-v0": {"correlation": 0.9, "buffer_size": None},
    "RelayMixed-v0": {"fading": "nakagami", "fading_shape": 2},
    "RelayMixedDelay-v0": {"relay_gain": 1e-9, "initial_queue": 3},
    "RelayPower-v0": {"power_levels": 5},
    "RelayPowerDelay-v0": {"peak_power_db": 17, "source_snr_db": 8},
}
TINY = {"steps": 512, "n_envs": 4, "net_arch": [4], "checkpoints": 1, "batch_size": 32}
AGENTS = {
    "ppo": ("RelayPowerDelay-v0", {"n_steps": 32}),
    "dqn": ("RelayFixedDelay-v0", {"learning_starts": 64, "buffer_size": 512}),
    "sac": ("RelayPower-v0", {"learning_starts": 64, "buffer_size": 512}),
}
SMALL = "RelayFixedDelay-v0 --set buffer_size=6"
SETTINGS = "n_envs=4,n_steps=32,batch_size=32,net_arch=[4],checkpoints=1"
JOB = f"compare {SMALL} ppo,{SETTINGS} delay_limited --steps 512 --seeds 2 --jobs 1 --out job"
COMMANDS = [
    "list",
    f"solve {SMALL}",
    "solve RelayFixed-v0 --set correlation=0.5",
    f"evaluate {SMALL} greedy",
    f"evaluate {SMALL} conventional_1 --slots 1000",
    f"train {SMALL} --steps 512 --setting {SETTINGS.replace(',', ' --setting ')}",
    f"watch {SMALL} greedy --slots 2",
    JOB,
]


def names():
    """Every exported name and every public member of a class, with its parameters if any."""
    found = {}
    for module in map(importlib.import_module, EXPORTING):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}:{name}"
            found[path] = _parameters(thing)
            if isinstance(thing, type):
                own = [each for each in thing.__mro__ if each.__module__.startswith("relay_")]
                members = {key for each in own for key in vars(each) if not key.startswith("_")}
                found |= {f"{path}.{key}": _parameters(getattr(thing, key)) for key in members}
    return found


def _parameters(thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[each.name, each.kind.name, repr(each.default)] for each in parameters]


def flags():
    return {
        f"{name} {spelling}": [each.required, each.multiple, getattr(each, "is_flag", False)]
        for name, command in cli.commands.items()
        for each in command.params
        for spelling in each.opts
    }


def registrations():
    keys = ("entry_point", "vector_entry_point", "max_episode_steps", "kwargs")
    return {name: [getattr(gym.spec(name), key) for key in keys] for name in relay_gym.ENV_IDS}


def run(line):
    out = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.suppress(SystemExit):
        main([*shlex.split(line), "--json"])
    return json.loads(out.getvalue())


def key_paths(value):
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item)}
    if not isinstance(value, dict):
        return {""}
    return {f"/{key}{path}" for key, item in value.items() for path in {"", *key_paths(item)}}


def _threshold(scenario):
    def policy(seen):
        relay = (seen[:, 3] > 0) & (seen[:, 2] + seen[:, 3] > 5 * seen[:, 0])
        if scenario.mode != "power" or scenario.power_levels:
            return relay * (2 if scenario.power_levels else 1)
        return np.stack([relay - 0.5, seen[:, 2] / 8 - 0.4], axis=1)

    return policy


def _episodes(env, space, steps):
    """Each step as a row of numbers. The actions are random, and pass the ends of a box."""
    rng, rows = np.random.default_rng(1), []
    seen, info = env.reset(seed=7)
    for _ in range(steps):
        box = isinstance(space, gym.spaces.Box)
        highest = None if box else getattr(space, "nvec", None) if space.shape else space.n
        action = rng.uniform(-1.1, 1.1, space.shape) if box else rng.integers(highest)
        before = seen
        seen, reward, ended, truncated, info = env.step(np.asarray(action, space.dtype)[()])
        costs = [info[key] for key in sorted(info) if not key.startswith("_")]
        rows.append(np.concatenate([np.ravel(each) for each in (before, reward, ended, *costs)]))
        if np.ndim(truncated) == 0 and truncated:
            seen, _ = env.reset()
    return np.array(rows)


def trajectories(env_id):
    """What a seed gives in the single env, the vector env and `simulate`."""
    found = {}
    for variant, fields in (VARIANTS | {"own": OWN_VARIANTS[env_id]}).items():
        env = gym.make(env_id, max_episode_steps=550, **fields)
        envs = gym.make_vec(env_id, 3, max_episode_steps=40, **fields)
        found[f"{variant}, single"] = _episodes(env, env.action_space, 600)[::5]
        found[f"{variant}, vector"] = _episodes(envs, envs.action_space, 100)[::3]
        scenario = env.unwrapped.scenario
        policies = {"rule": relay_baselines.make("random", env), "function": _threshold(scenario)}
        for name, policy in policies.items():
            metrics = relay_gym.simulate(policy, scenario, 200_000 if name == "rule" else 4000, 3)
            means = [metrics.throughput, metrics.delay, metrics.power, metrics.dropped]
            found[f"{variant}, simulated {name}"] = np.array(means)
    return found


def actions_of(policy):
    seen = np.random.default_rng(0).uniform(0, [2, 2, 6, 12], (200, 4)).astype(np.float32)
    seen[:, :2] = seen[:, :2] > 1
    return policy.predict(seen, deterministic=True)[0]


def _record():
    arrays = {
        f"{env_id}, {name}": rows
        for env_id in relay_gym.ENV_IDS
        for name, rows in trajectories(env_id).items()
    }
    for algo, (env_id, settings) in AGENTS.items():
        scenario = relay_gym.Scenario.from_id(env_id, buffer_size=12)
        agent = relay_agents.train(scenario, algo, **TINY | settings)
        agent.save(algo)
        arrays[algo] = actions_of(agent)
    np.savez_compressed("arrays.npz", **arrays)
    keys = {line: sorted(key_paths(run(line))) for line in COMMANDS}
    result = relay_agents.Comparison.load("job")
    facts = {"names": names(), "flags": flags(), "registrations": registrations(), "keys": keys}
    facts["rows"] = [dataclasses.asdict(row) for row in result.rows]
    Path("facts.json").write_text(json.dumps(facts))
    shutil.rmtree("runs")
    for drawn in [*Path("job").rglob("*.png"), Path("job/report.html")]:
        drawn.unlink()


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute().with_suffix("")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _record()
        shutil.make_archive(str(target), "zip")
