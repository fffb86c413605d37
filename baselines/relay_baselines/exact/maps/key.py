"""The colours and the words that both maps share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from relay_baselines.exact.engine.blame import Blame
from relay_baselines.exact.engine.errors import limit_tolerance
from relay_gym import Metrics, Scenario
from relay_gym.dynamics.one_relay.slot import seen_to_fit
from relay_gym.metrics import broken_limits
from relay_gym.support import Floats, Observations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SOURCE, RELAY, IDLE, MARK = "#8FC3E6", "#F5C96B", "#F1F1F1", "#B3001B"
#: The colour and the marker of the causes of each limit.
CAUSES = {"delay": ("#4B2991", "D"), "power": ("#00694B", "s")}
#: Of the throughput. A smaller loss would show nothing but the solver's own tolerance.
LEAST_LOSS = 1e-5


def summary(metrics: Metrics, scenario: Scenario) -> str:
    broken = " and ".join(broken_limits(metrics, scenario, limit_tolerance(scenario)))
    return f"throughput {metrics.throughput:.4g}" + (broken and f",\nover the {broken} limit")


def cause_label(limit: str, blame: Blame) -> str:
    return f"cause of {'excess' if blame.excess > 0 else 'unused'} {limit}"


def effects(scenario: Scenario, seen: Observations, relay: Floats, shade: Any = None) -> Floats:
    """The colour of each choice. `shade` is that of the relay's power."""
    from matplotlib.colors import to_rgb

    source_up, relay_up = (seen[:, :2] > 0).T | scenario.outdated_csi
    fits = seen_to_fit(seen[:, 3], scenario.source_rate, scenario.buffer_size or np.inf)
    receives = ((1 - relay) * (source_up & fits))[:, None]
    sends = (relay * ((seen[:, 3] > 0) & (relay_up | (scenario.mode != "fixed"))))[:, None]
    blend = receives * to_rgb(SOURCE) + sends * (to_rgb(RELAY) if shade is None else shade)
    return np.asarray((blend + (1 - receives - sends) * to_rgb(IDLE)).clip(0, 1))


def add_key(figure: "Figure", marks: list[Any]) -> None:
    from matplotlib.patches import Patch

    handles = [
        Patch(color=SOURCE, label="source sends"),
        Patch(color=RELAY, label="relay sends"),
        Patch(facecolor=IDLE, edgecolor="#BBBBBB", label="no bits move"),
        *marks,
    ]
    columns = 4 if len(handles) <= 4 else 3
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
