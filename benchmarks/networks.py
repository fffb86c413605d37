"""Outage against SNR and throughput against delay, for the optimum and every baseline of a network.

    python benchmarks/networks.py

It prints a tables of the manual, and redraws the manual's picture.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from timing import print_table

import relay_baselines
from relay_baselines.plot_style import COLOURS, GREY, INK, new_figure
from relay_baselines.scoring import score
from relay_gym import ENV_IDS, Metrics, Scenario

IMAGES = Path(__file__).parents[1] / "docs" / "images"
NETWORK = Scenario.from_id("RelayNetwork-v0")
SNRS = np.arange(0, 25.1, 2.5).tolist()
DELAYS = [1.61, 1.8, 2, 2.3, 2.7, 3.3, 4, 5, 6.3, 8, 10, 12.5, 16, 20, 30, 50, 90]
SLOTS, FEWEST_OUTAGES = 2 * 10**7, 100
NAMES = ["exact", "max_link", "max_max", "relay_first", "buffer_state", "max_weight"]
NAMES += ["greedy", "random"]
STYLES = dict(zip(NAMES, zip((INK, *COLOURS, GREY), "oxv^sD+*", strict=True), strict=True))
TUNED = {"max_link": ("weight", np.logspace(-4, 0, 13)), "max_weight": ("level", np.r_[1:11] / 2)}


def scored(name: str, scenario: Scenario, **settings: Any) -> Metrics:
    return score(relay_baselines.make(name, scenario, **settings), scenario, slots=SLOTS)[0]


def outages(name: str) -> list[float]:
    found = (scored(name, NETWORK.replace(snr_db=snr_db)) for snr_db in SNRS)
    return [
        x.outage if x.error == 0 or x.outage * SLOTS > FEWEST_OUTAGES else math.nan for x in found
    ]


def tradeoff(name: str) -> list[tuple[float, float]]:
    """The optimum at each limit, a rule at each value of its parameter, and else one point."""
    if name == "exact":
        return [(x, scored(name, NETWORK.replace(max_delay=x)).throughput) for x in DELAYS]
    setting, values = TUNED.get(name, ("seed", [0]))
    found = (scored(name, NETWORK, **{setting: value}) for value in values)
    return [(metrics.delay, metrics.throughput) for metrics in found]


def draw(path: Path) -> None:
    figure, (left, right) = new_figure(1, 2, (10.5, 4.4))
    for name, (colour, marker) in STYLES.items():
        label = relay_baselines.make(name, NETWORK).label
        style = {"color": colour, "marker": marker, "ms": 5, "mfc": "none", "lw": 1.2}
        left.plot(SNRS, outages(name), label=label, **style)
        right.plot(*zip(*tradeoff(name), strict=True), **style)
    left.set(yscale="log", xlabel="Transmit SNR (dB)", ylabel="Outage probability")
    right.set(xscale="log", xlabel="Mean delay (slots)", ylabel="Throughput (bits per slot)")
    left.set_title("With no delay limit", loc="left", fontsize=10.5)
    right.set_title("At 5 dB", loc="left", fontsize=10.5)
    right.set_xticks([2, 3, 5, 10, 20, 50], labels=["2", "3", "5", "10", "20", "50"])
    right.minorticks_off()
    right.set_ylim(0, 1)
    figure.legend(loc="outside lower center", ncols=4, fontsize=9, frameon=False)
    figure.savefig(path, dpi=130)


def rows(env_ids: list[str]) -> Iterator[list[str]]:
    def cell(name: str, scenario: Scenario) -> str:
        if name not in relay_baselines.available(scenario):
            return "cannot keep the limit"
        found, best = scored(name, scenario), relay_baselines.solve(scenario).metrics
        share = f"{found.throughput / best.throughput:.1%}"
        shown = f"{found.throughput:.6f}" if name == "exact" else share
        return shown + (
            "" if found.keeps_limits(scenario) else f", at a delay of {found.delay:.1f}"
        )

    for name in NAMES:
        yield [f"`{name}`", *(cell(name, Scenario.from_id(each)) for each in env_ids)]


if __name__ == "__main__":
    networks = [each for each in ENV_IDS if Scenario.from_id(each).relays > 1]
    print_table(["", *(f"`{each}`" for each in networks)], rows(networks))
    draw(IMAGES / "networks.png")
