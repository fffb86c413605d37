"""A picture of a policy's choices beside the optimum's."""

from typing import TYPE_CHECKING, Any

from relay_baselines.exact.engine.errors import NotExact
from relay_baselines.exact.maps.by_queue import queue_map
from relay_baselines.exact.maps.by_snrs import snr_map
from relay_baselines.exact.models import model_of
from relay_baselines.exact.models.source_snr import reads_source_snr
from relay_gym.scenario import without_prices
from relay_gym.scenario.rules import network_field
from relay_gym.simulation.reading import read
from relay_gym.wrapping.entry import prepared

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def policy_map(
    policy: Any, scenario: Any, deterministic: bool | None = None, *, wrapped: bool | None = None
) -> "Figure":
    """What a policy does for each queue and channel, beside what the optimum does.

    A slot is coloured by its effect: the source's packet arrives, the relay sends, or it is
    wasted. Random choices blend the colours. Rings mark the costliest states, with areas in
    proportion to their parts of the gap. Diamonds and squares mark the `Regret.causes` of a delay
    and of a power that is off its limit. The top row shows where each queue spends its time.

    Where both SNRs matter, as under correlated fading, it is drawn over those two instead, for the
    queues at which the policy spends or loses most.

    It is for the paper's one relay. In a network, `regret` gives the loss in each state.
    """
    policy, scenario = prepared(policy, scenario, wrapped)
    if (cause := network_field(scenario)) is not None:
        raise NotExact(
            f"policy_map draws the paper's one relay, and not {cause}; "
            "relay_baselines.regret gives the loss in each state"
        )
    model_of(scenario).check_channel()
    policy = read(policy, scenario, deterministic)
    if scenario.correlation or scenario.outdated_csi or reads_source_snr(policy, scenario):
        return snr_map(policy, without_prices(scenario), deterministic)
    return queue_map(policy, scenario, deterministic)
