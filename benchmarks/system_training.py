"""How near `train` comes to the optimum of declared systems, with its shipped settings.

    python benchmarks/system_training.py [--algo ppo] [--only NAME] [--seeds N]

The settings were not tuned on these systems, and must never be. It prints the runs behind
docs/methods/results.md, and exits with status 1 if PPO misses a target. Times are CPU seconds.
"""

import statistics
import sys
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import click
from timing import print_table

import relay_agents
import relay_baselines
import relay_gym as rg
from relay_gym.kinds import problem_of
from relay_gym.systems import Age, MultiHop, Rates

MEDIAN, WORST, SECONDS = 0.99, 0.95, 60


@dataclass(frozen=True)
class Downlink(rg.System):
    """A near and a far user. The far one has a least throughput, and the power a budget."""

    actions = (("near", 1), ("near", 2), ("far", 1), ("far", 2), ("near", 0))
    maximize = "delivered"

    def conditions(self) -> dict:
        rates = (1, 2, 3, 4)
        return {"near": rg.Link(10, rates), "far": rg.Link(10, rates, gain=0.25)}

    def limits(self) -> dict:
        return {"far": rg.Limit("to_far", at_least=0.8), "power": rg.Limit("power", at_most=1.5)}

    def step(self, s: Any, action: tuple[str, int], draw: Any) -> dict:
        user, level = action
        rate = getattr(s, user) + level - 1 if level else 0
        return {"delivered": rate, "to_far": rate * (user == "far"), "power": level**2}


@dataclass(frozen=True)
class Pricing(rg.System):
    """A shop picks one of 21 prices. Its stock comes in by chance, and its takings are large."""

    actions = tuple(range(20_000, 125_000, 5_000))
    maximize = "takings"

    def state(self) -> dict:
        return {"stock": 12}

    def conditions(self) -> dict:
        return {"boom": rg.Markov([[0.95, 0.05], [0.1, 0.9]])}

    def step(self, s: Any, price: int, draw: Any) -> dict:
        sold = s.stock > 0 and draw(max(0.0, 1 - price / (130_000 if s.boom else 80_000)))
        s.stock = min(s.stock - sold + draw(0.3), 12)
        return {"takings": price * sold - 200 * s.stock}


@dataclass(frozen=True)
class Routing(rg.System):
    """Jobs go to a fast server or a slow one, or are turned away. Most must be taken."""

    actions = (0, 1, None)
    minimize = "waiting"

    def state(self) -> dict:
        return {"jobs": [8, 8]}

    def conditions(self) -> dict:
        return {"arrival": rg.Chance(0.6)}

    def limits(self) -> dict:
        return {"taken": rg.Limit("taken", at_least=0.9, per="offered")}

    def step(self, s: Any, server: int | None, draw: Any) -> dict:
        taken = s.arrival and server is not None and s.jobs[server] < 8
        if taken:
            s.jobs[server] += 1
        for each, speed in enumerate((0.5, 0.2)):
            if s.jobs[each]:
                s.jobs[each] -= draw(speed)
        return {"waiting": sum(s.jobs), "taken": taken, "offered": s.arrival}


@dataclass(frozen=True)
class Storage(rg.System):
    """A battery meets a load under a changing tariff. Its bill is small, and its wear bounded."""

    actions = (-2, -1, 0, 1, 2)
    minimize = "bill"

    def state(self) -> dict:
        return {"charge": 10}

    def conditions(self) -> dict:
        tariff = rg.Markov([[0.8, 0.2, 0.0], [0.15, 0.7, 0.15], [0.0, 0.3, 0.7]])
        return {"tariff": tariff, "load": rg.Levels([0.3, 0.4, 0.3])}

    def limits(self) -> dict:
        return {"wear": rg.Limit("overuse", at_most=0)}

    def step(self, s: Any, action: int, draw: Any) -> dict:
        moved = min(max(action, -s.charge, -s.load), 10 - s.charge)
        s.charge += moved
        bill = (s.load + moved) * (0.001, 0.002, 0.005)[s.tariff]
        return {"bill": bill, "overuse": abs(moved) - 0.4}


_RELAYS = Age(), MultiHop(max_delay=5), Rates(max_delay=3)
SYSTEMS = {type(x).__name__: x for x in (*_RELAYS, Downlink(), Pricing(), Routing(), Storage())}


class Run(NamedTuple):
    share: float
    kept: bool
    seconds: float


def measure(system: rg.System, algo: str, seed: int, **settings: Any) -> Run:
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # the table shows what train would warn of
        agent = relay_agents.train(system, algo, seed, **settings)
    seconds = time.process_time() - start
    own, best = relay_baselines.evaluate(agent, system), relay_baselines.solve(system).metrics
    share = problem_of(system).objective.share(own.objective, best.objective)
    return Run(share or 0.0, own.keeps_limits(system), seconds)


def summary(runs: Sequence[Run]) -> tuple[float, float, float]:
    """The median share, the worst share, and the longest time."""
    # Passing a limit buys objective, so such a run counts as 0.
    shares = [run.share * run.kept for run in runs]
    return statistics.median(shares), min(shares), max(run.seconds for run in runs)


@click.command(help=__doc__)
@click.option("--algo", "algos", multiple=True, type=click.Choice(["ppo", "dqn"]))
@click.option("--only", multiple=True, type=click.Choice(list(SYSTEMS)), help="Run only this one.")
@click.option("--seeds", default=3, type=click.IntRange(1), help="How many seeds, from 0.")
def main(algos: Sequence[str], only: Sequence[str], seeds: int) -> None:
    rows, missed = [], False
    for algo in algos or ("ppo", "dqn"):
        runs = []
        for name in only or SYSTEMS:
            for seed in range(seeds):
                runs.append(run := measure(SYSTEMS[name], algo, seed))
                figures = f"{run.share:.2%}", "yes" if run.kept else "no", f"{run.seconds:.0f} s"
                rows.append([name, algo.upper(), str(seed), *figures])
                click.echo(" ".join(rows[-1]), err=True)
        median, worst, longest = summary(runs)
        figures = f"{median:.2%} / {worst:.2%}", "", f"{longest:.0f} s"
        rows.append(["median / worst", algo.upper(), "", *figures])
        missed |= algo == "ppo" and (median < MEDIAN or worst < WORST or longest > SECONDS)
    print_table(["system", "algorithm", "seed", "share of the optimum", "in limits", "time"], rows)
    sys.exit(missed)


if __name__ == "__main__":
    main()
