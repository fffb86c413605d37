"""The best throughput of any number of relays with unlimited buffers, and no other limit."""

import numpy as np

from relay_baselines.exact.models.network.links import Links


def unlimited_optimum(links: Links) -> tuple[float, float]:
    """Its share of the full rate, and 1 less that, each with its own digits.

    Value a packet in relay k at μ_k. No policy earns more than the mean of the best link that is
    up, where a first hop is worth μ_k and a second 1 − μ_k, and the least such mean is reached. It
    has each μ_k at 1/2, or else all on the relay's weaker hop. The relays that take the latter are
    those whose hops differ most, so K + 1 candidates remain.
    """
    with np.errstate(divide="ignore"):
        logs = np.where(links.up < 0.5, np.log1p(-np.minimum(links.up, 0.5)), np.log(links.down))
    stronger, weaker = np.sort(np.maximum(logs, -1e4).reshape(-1, 2), axis=1).T
    order = np.argsort(np.arctan2(-weaker, -stronger))
    cut = np.append(0.0, np.cumsum(weaker[order]))
    shared = weaker.sum() + np.append(np.cumsum(stronger[order][::-1])[::-1], 0.0)
    share = -np.expm1(cut) - np.expm1(shared)
    outage = np.exp(shared) + np.expm1(cut)
    return float(share.min()), float(outage.max())
