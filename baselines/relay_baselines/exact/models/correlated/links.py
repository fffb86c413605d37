"""Each link's SNR as a Markov chain on a few dozen nodes.

A link is measured by its *amplitude* a, which is exceeded with probability exp(−a²). Under Rayleigh
fading a² is the SNR over its mean. The nodes are those of a Gauss rule on either side of the outage
threshold, and the chain has the true transition density at them. Unlike means over cells, that adds
no spread of its own, and so needs a third of the nodes.
"""

import functools
import math
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import i0e, roots_legendre

from relay_baselines.exact.engine.model import NotExact
from relay_gym import Scenario
from relay_gym.channels.fading import Fading
from relay_gym.channels.feed import make_channel
from relay_gym.channels.laws import Continuous, outage_threshold
from relay_gym.dynamics.base import snr_showing
from relay_gym.support import Flags, Floats, Indices

_RAREST = 1e-9  # share of slots in which a link must be up
_WIDEST = 0.2  # mean step between nodes, on the first grid
_LOG_SQUARES = np.linspace(-32, 4, 2000)  # of the amplitudes at which the SNR is tabulated

_Entry = TypeVar("_Entry", bound=np.generic)


class Link:
    """The first `down` nodes are in outage. Each node stands for a cell of its own weight."""

    def __init__(self, law: Continuous, rate: float, correlation: float, fineness: float) -> None:
        self._law, self.threshold, self._rho = law, outage_threshold(rate), correlation
        below, above = max(float(law.below(self.threshold)), 1e-100), law.above(self.threshold)
        if above < _RAREST:
            raise NotExact.because(f"a link is up in fewer than {_RAREST:g} of the slots")
        self.edge = math.sqrt(-math.log1p(-below) if below < 0.5 else -math.log(above))
        self.top = math.sqrt(self.edge**2 + 7 + 2 * fineness)
        #: How far the amplitude moves in a slot, or less.
        self.step = min(math.sqrt((1 - correlation**2) / 2), _WIDEST)
        self._sides = (0.0, self.edge, below), (self.edge, self.top, above)
        self.down, self.up = (
            math.ceil(fineness * (2 + (high - low) / self.step)) for low, high, _ in self._sides
        )
        self.count = self.down + self.up

    def prepare(self) -> "Link":
        """Fill in `nodes`, `weights` and `kernel`, whose row i is the law of the node after i."""
        nodes, weights = [], []
        for (low, high, share), count in zip(self._sides, (self.down, self.up), strict=True):
            points, rule = roots_legendre(count)
            nodes.append(low + (high - low) * (points + 1) / 2)
            mass = rule * nodes[-1] * np.exp(low**2 - nodes[-1] ** 2)
            weights.append(share * (mass / mass.sum()))
        self.nodes, self.weights = np.concatenate(nodes), np.concatenate(weights)
        self.is_up = np.arange(self.count) >= self.down
        self._edges = np.concatenate(
            [-np.log1p(weights[0] - weights[0].cumsum()), -np.log(weights[1][::-1].cumsum()[::-1])]
        )
        # Scaled alike on both sides, the chain stays reversible, and the weights stay its long run.
        ratios, scale = self._ratios(self.nodes), np.ones(self.count)
        for _ in range(100):
            scale = np.sqrt(scale / (ratios @ (scale * self.weights)))
        self._masses = scale * self.weights
        self.kernel = self.kernel_from(self.nodes)
        return self

    def kernel_from(self, amplitudes: Floats) -> Floats:
        rows = self._ratios(amplitudes) * self._masses
        return np.asarray(rows / rows.sum(axis=1, keepdims=True))

    def _ratios(self, amplitudes: Floats) -> Floats:
        """The joint density of two slots over the product of their own, up to a factor."""
        a, b, rho = amplitudes[:, None], self.nodes, self._rho
        cross = 2 * rho * a * b / (1 - rho**2)
        return np.asarray(i0e(cross) * np.exp(cross - rho**2 * (a**2 + b**2) / (1 - rho**2)))

    def slowest(self, count: int) -> tuple[Floats, Floats]:
        """The kernel's greatest eigenvalues, and their functions, of mean square 1."""
        roots = np.sqrt(self.weights)
        values, vectors = np.linalg.eigh(roots[:, None] * self.kernel / roots)
        values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
        functions = (self.kernel / roots) @ vectors / values  # with the digits of the rare nodes
        functions[:, 0] = 1.0
        return values, functions

    def within(self, cells: Indices, shares: Floats | float) -> Floats:
        """The amplitudes that lie at these shares of the probability of these cells."""
        start = self._edges[cells]
        part = np.minimum(shares * self.weights[cells] * np.exp(start), 1 - 1e-12)
        return np.asarray(np.sqrt(start - np.log1p(-part)))

    def recentring(self, means: Floats, leans: Floats) -> Floats:
        """What to add to a function's means over the cells, which lie along the last axis.

        A smooth weight is known at the nodes alone. This makes up for its slope within a cell, from
        the covariance of the function with the place in the cell: the `leans`.
        """
        faces = np.sqrt(self.weights[1:] * self.weights[:-1]) * (np.diff(self.is_up) == 0)
        flux = faces * ((leans[..., 1:] + leans[..., :-1]) / 2 - np.diff(means) / 24)
        return np.asarray(-np.diff(flux, prepend=0, append=0) / self.weights)

    @functools.cached_property
    def _log_snrs(self) -> Floats:
        return np.asarray(np.log(np.clip(self._law.exceeded(np.exp(_LOG_SQUARES)), 1e-300, 1e19)))

    def snrs(self, amplitudes: Floats, up: Flags) -> Floats:
        found = np.interp(2 * np.log(np.maximum(amplitudes, 1e-150)), _LOG_SQUARES, self._log_snrs)
        return np.asarray(snr_showing(np.exp(found), up, self.threshold))


class Grid(NamedTuple):
    """An array *on the grid* has the source's nodes and the relay's as its last two axes."""

    source: Link
    relay: Link
    correlation: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.count, self.relay.count

    @property
    def downs(self) -> tuple[int, int]:
        return self.source.down, self.relay.down

    @property
    def weights(self) -> Floats:
        return np.outer(self.source.weights, self.relay.weights)

    def next_mean(self, values: Floats) -> Floats:
        return applied(self.source.kernel, values, self.relay.kernel)

    def by_link_state(self, shares: Floats) -> Floats:
        """Sums over the nodes, indexed by O_S and O_R."""
        by_source = np.add.reduceat(shares, [0, self.source.down], axis=-2)
        return np.asarray(np.add.reduceat(by_source, [0, self.relay.down], axis=-1))

    def spread(self, table: NDArray[_Entry]) -> NDArray[_Entry]:
        """A table by O_S and O_R, on the grid."""
        source, relay = (link.is_up.astype(int) for link in (self.source, self.relay))
        return np.ascontiguousarray(table[..., source[:, None], relay])


def applied(source: Floats, values: Floats, relay: Floats) -> Floats:
    """One matrix for each link, in turn. Their Kronecker product would be far slower."""
    turned = values.reshape(-1, values.shape[-1]) @ relay.T
    return np.asarray(source @ turned.reshape(*values.shape[:-1], -1))


def links_of(scenario: Scenario, fineness: float) -> list[Link]:
    """Their sizes are known at once, and the rest after `prepare`."""
    channel = make_channel(scenario)
    assert isinstance(channel, Fading)
    sides = zip(channel.distributions(), (scenario.source_rate, scenario.relay_rate), strict=True)
    return [Link(law, rate, scenario.correlation, fineness) for law, rate in sides]


def grid_of(scenario: Scenario, fineness: float) -> Grid:
    source, relay = (link.prepare() for link in links_of(scenario, fineness))
    return Grid(source, relay, scenario.correlation)
