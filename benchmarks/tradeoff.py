"""Throughput against delay, for the paper's protocols and the optimum.

    python benchmarks/tradeoff.py

It prints a table, and redraws the manual's pictures of the trade-off and of two policy maps.
"""

import math
from collections.abc import Iterator
from pathlib import Path

from timing import print_table

import relay_baselines
from relay_baselines.plot_style import BLUE, GREEN, GREY, VERMILION, add_legend, new_figure
from relay_gym import Scenario, simulate

IMAGES = Path(__file__).parents[1] / "docs" / "images"
DELAYS = [1.4, 1.7, 2, 2.5, 3.1, 4, 5, 7, 10, 14, 20]
IN_TABLE = [2, 3.1, 5, 10, 20]
TITLES = {"fixed": "Fixed rate", "mixed": "Mixed rate", "power": "Mixed rate with power control"}
CURVES = {
    "fixed": {"exact": "Optimum", "delay_limited": "Proposition 1"},
    "mixed": {
        "exact": "Optimum",
        "delay_limited": "Proposition 2",
        "conventional_delay": "Proposition 3",
    },
    "power": {"exact": "Optimum"},
}
STYLES = {
    "exact": (BLUE, "o"),
    "delay_limited": (VERMILION, "s"),
    "conventional_delay": (GREEN, "^"),
}

Results = dict[tuple[str, str], dict[float, float]]


def throughput(name: str, scenario: Scenario) -> float:
    """NaN where the baseline cannot meet the limit."""
    if name not in relay_baselines.available(scenario):
        return math.nan
    policy = relay_baselines.make(name, scenario)
    if policy.scheduled:
        return simulate(policy, scenario.replace(**policy.needs), 10**7).throughput
    return relay_baselines.evaluate(policy, scenario).throughput


def rows(results: Results) -> Iterator[list[str]]:
    for (mode, name), curve in results.items():
        cells = []
        for delay in IN_TABLE:
            share = (
                "" if name == "exact" else f" ({curve[delay] / results[mode, 'exact'][delay]:.1%})"
            )
            cells.append("cannot" if math.isnan(curve[delay]) else f"{curve[delay]:.4f}{share}")
        yield [mode, CURVES[mode][name], *cells]


def draw(results: Results, path: Path) -> None:
    figure, panels = new_figure(1, 3, (11, 3.5), sharex=True)
    for axes, (mode, title) in zip(panels, TITLES.items(), strict=True):
        unlimited = relay_baselines.solve(Scenario(mode=mode, buffer_size=None)).upper_bound
        axes.axhline(unlimited, color=GREY, ls="--", lw=1, label="No limit on buffer or delay")
        for name, label in CURVES[mode].items():
            colour, marker = STYLES[name]
            curve = results[mode, name].values()
            axes.plot(DELAYS, list(curve), color=colour, marker=marker, ms=4, label=label)
        axes.set(title=title, xscale="log", xlabel="Limit on the mean delay (slots)")
        axes.set_xticks([2, 3, 5, 10, 20], labels=["2", "3", "5", "10", "20"])
        axes.minorticks_off()
        axes.set_ylim(bottom=0.55 if mode == "mixed" else None)  # room for the legend
        add_legend(axes, loc="lower right")
    panels[0].set_ylabel("Throughput (bits per slot)")
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    measured = {
        (mode, name): {
            each: throughput(name, Scenario(mode=mode, max_delay=each)) for each in DELAYS
        }
        for mode, names in CURVES.items()
        for name in names
    }
    print_table(["mode", "policy", *(f"{each} slots" for each in IN_TABLE)], rows(measured))
    draw(measured, IMAGES / "tradeoff.png")
    for name, env_id in ("policy-map", "RelayMixedDelay-v0"), ("snr-map", "RelayCorrelated-v0"):
        paper = relay_baselines.make("delay_limited", env_id)
        relay_baselines.policy_map(paper, env_id).savefig(IMAGES / f"{name}.png", dpi=100)
