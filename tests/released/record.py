"""What a program can rely on in a release. The tests beside this file hold today's code to it.

    python tests/released/record.py tests/released/data/COMMIT.zip

Run that once, with the release installed. The record is never made again, so an earlier one lacks
what this file has gained since.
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
import time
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
    "relay_agents.suites",
    "relay_agents.traces",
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
    "RelayNetwork-v0": {"observe_snr": True, "observe_source_snr": True, "correlation": 0.5},
    "RelayNetworkDelay-v0": {"buffer_size": None, "outdated_csi": True, "correlation": 0.8},
    "RelayNetworkDeadline-v0": {"deadline": 3, "fading": "rician", "fading_shape": 3},
    "RelayNetworkLarge-v0": {"source_rate": 1, "relay_rate": 1, "initial_queue": 2},
    "RelayCorrelated-v0": {"mode": "mixed", "observe_source_snr": False},
    "RelayOutdated-v0": {"retransmit": False, "observe_snr": False},
}
TWO_RELAYS = {"relays": 2, "source_gain": (2, 0.7), "relay_gain": (0.4, 1.5)}
OPTIMA = {env_id: (env_id, {}) for env_id in OWN_VARIANTS} | {
    "rare outages": ("RelayFixed-v0", {"snr_db": 30, "buffer_size": 8}),
    "unequal rates": ("RelayFixedDelay-v0", {"relay_rate": 3, "buffer_size": 17, "max_delay": 4}),
    "discarding": ("RelayFixedDelay-v0", {"retransmit": False, "snr_db": 6, "max_delay": 5}),
    "no buffer limit": ("RelayFixedDelay-v0", {"buffer_size": None, "relay_gain": 0.3}),
    "no limit at all": ("RelayMixed-v0", {"buffer_size": None}),
    "nakagami": ("RelayMixedDelay-v0", {"fading": "nakagami", "fading_shape": 2, "buffer_size": 9}),
    "power levels": ("RelayPower-v0", {"power_levels": 4, "power_budget_db": 2, "buffer_size": 10}),
    "two relays": ("RelayNetworkDelay-v0", TWO_RELAYS | {"buffer_size": 8, "max_delay": 3.5}),
    "short deadline": ("RelayNetworkDeadline-v0", TWO_RELAYS | {"deadline": 3, "snr_db": 12}),
    "slow fading": ("RelayFixed-v0", {"correlation": 0.95, "buffer_size": 8, "snr_db": 6}),
}
TINY = {"steps": 512, "n_envs": 4, "net_arch": [4], "checkpoints": 1, "batch_size": 32}
AGENTS = {
    "ppo": ("RelayPowerDelay-v0", {"n_steps": 32}),
    "dqn": ("RelayFixedDelay-v0", {"learning_starts": 64, "buffer_size": 512}),
    "sac": ("RelayPower-v0", {"learning_starts": 64, "buffer_size": 512}),
    "ppo-network": ("RelayNetworkDelay-v0", {"n_steps": 32}),
    "dqn-network": ("RelayNetworkDeadline-v0", {"learning_starts": 64, "buffer_size": 512}),
    "ppo-outdated": ("RelayOutdated-v0", {"n_steps": 32}),
}
SMALL = "RelayFixedDelay-v0 --set buffer_size=6"
SETTINGS = "n_envs=4,n_steps=32,batch_size=32,net_arch=[4],checkpoints=1"
JOB = f"compare {SMALL} ppo,{SETTINGS} delay_limited --steps 512 --seeds 2 --jobs 1 --out job"
LEARNER = f"ppo,{SETTINGS}"
TASKS = "RelayFixedDelay-v0,HighSnr"
SUITE = f"suite {LEARNER} --tasks {TASKS} --steps 512 --seeds 2 --jobs 1 --out suite"
TRACE = "trace log.csv --columns up,down --unit db --gaps hold --out links.csv"
ON_TRACE = f"{SMALL} --set trace=links.csv"
COMMANDS = [
    "list",
    f"solve {SMALL}",
    "solve RelayFixed-v0 --set correlation=0.5",
    f"evaluate {SMALL} greedy",
    f"evaluate {SMALL} conventional_1 --slots 1000",
    f"train {SMALL} --steps 512 --setting {SETTINGS.replace(',', ' --setting ')}",
    f"watch {SMALL} greedy --slots 2",
    JOB,
    "solve RelayNetwork-v0",
    "evaluate RelayNetwork-v0 max_link",
    f"{TRACE} --overwrite",
    f"solve {ON_TRACE}",
    SUITE,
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
        if scenario.relays > 1:
            queues = seen.reshape(len(seen), scenario.relays, -1)[:, :, 3]
            return np.where(relay, 2 * queues.argmax(axis=1) + 1, 2 * queues.argmin(axis=1))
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
        if variant == "changed" and "Network" in env_id:
            fields = fields | {"buffer_size": 4}  # whole packets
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


def optimum(name):
    """The optimum, a random policy's distance from it, and that policy's recorded regret."""
    env_id, fields = OPTIMA[name]
    scenario = relay_gym.Scenario.from_id(env_id, **fields)
    best = relay_baselines.solve(scenario)
    figures = ("throughput", "outage", "delay", "power")
    found = {key: getattr(best.metrics, key) for key in figures}
    found |= {key: getattr(best, key) for key in ("upper_bound", "delay_price", "power_price")}
    facts = {"proved": bool(best.proved), "error": best.metrics.error, "optimum": found}
    if scenario.buffer_size is None or scenario.relays > 3:
        return facts
    lost = relay_baselines.regret(relay_baselines.make("random", scenario), scenario)
    env = relay_baselines.RecordRegret(gym.make(env_id, **fields))
    _episodes(env, env.action_space, 300)
    regrets = {"gap": lost.gap, "priced_gap": lost.priced_gap, "recorded": env.total_regret / 300}
    return facts | {"regrets": regrets | {"worst state": lost.worst(1)[0][1]}}


def actions_of(policy, name):
    rng = np.random.default_rng(0)
    if "-" not in name:
        seen = rng.uniform(0, [2, 2, 6, 12], (200, 4)).astype(np.float32)
        seen[:, :2] = seen[:, :2] > 1
    else:
        envs = gym.make_vec(AGENTS[name][0], 200, buffer_size=12, initial_queue="uniform")
        seen = envs.reset(seed=0)[0]
    return policy.predict(seen, deterministic=True)[0]


def write_log():
    """A synthetic log, with a gap."""
    decibels = np.random.default_rng(2).normal(8, 6, (400, 2)).round(1).astype(str)
    decibels[17, 1] = "n/a"
    rows = [f"{at};{up};{down}" for at, (up, down) in enumerate(decibels)]
    Path("log.csv").write_text("\n".join(["packet;up;down", *rows]))


def on_trace():
    """What the stored trace gives: the bound, and the score of a rule."""
    scenario = relay_gym.Scenario(trace="links.csv", buffer_size=6, max_delay=4)
    played = relay_gym.simulate(relay_baselines.make("greedy", scenario), scenario, 4000, 1)
    return [relay_baselines.upper_bound(scenario).value, played.throughput, played.delay]


def _timed(find, *arguments):
    start = time.process_time()
    return find(*arguments) | {"seconds": round(time.process_time() - start, 2)}


def _record():
    arrays = {
        f"{env_id}, {name}": rows
        for env_id in relay_gym.ENV_IDS
        for name, rows in trajectories(env_id).items()
    }
    for name, (env_id, settings) in AGENTS.items():
        scenario = relay_gym.Scenario.from_id(env_id, buffer_size=12)
        agent = relay_agents.train(scenario, name[:3], **TINY | settings)
        agent.save(name)
        arrays[name] = actions_of(agent, name)
    np.savez_compressed("arrays.npz", **arrays)
    facts = {"names": names(), "flags": flags(), "registrations": registrations()}
    facts["optima"] = {name: _timed(optimum, name) for name in OPTIMA}
    write_log()
    facts["keys"] = {line: sorted(key_paths(run(line))) for line in COMMANDS}
    facts["rows"] = [dataclasses.asdict(row) for row in relay_agents.Comparison.load("job").rows]
    suite = relay_agents.SuiteResults.load("suite")
    facts["suite_rows"] = [dataclasses.asdict(row) for row in suite.rows]
    facts["tasks"] = {name: each.to_dict() for name, each in relay_agents.SUITE_TASKS.items()}
    facts["on_trace"] = on_trace()
    Path("facts.json").write_text(json.dumps(facts))
    shutil.rmtree("runs")
    for drawn in [*Path().rglob("*.png"), *Path().rglob("report.html")]:
        drawn.unlink()


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute().with_suffix("")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _record()
        shutil.make_archive(str(target), "zip")
