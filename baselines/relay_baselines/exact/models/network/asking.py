"""Ask any memoryless policy what it does in every state of the queues and the links."""

import functools
from typing import Any

import numpy as np

from relay_baselines.exact.engine.errors import NotExact
from relay_baselines.exact.models.network.links import link_states
from relay_baselines.exact.models.network.listing import Listing
from relay_baselines.exact.reading.odds import odds_reader
from relay_gym import Scenario
from relay_gym.channels.feed import MAX_CAPACITY, make_channel
from relay_gym.dynamics import dynamics_of
from relay_gym.support import LN2, Flags, Floats, Indices, progress

_MOST_OBSERVATIONS = 1 << 22
_BATCH = 1 << 16
_PROBES, _DRAWS = 1 << 19, 200_000  # observations with other SNRs: of all states, of usual ones
_SAME = 1e-6
_OFF_THE_EDGE = 1e-5  # float32 cannot tell on which side of the threshold a nearer SNR lies


class Questions:
    """Observed SNRs cannot be listed. So a policy that sees any must be found to ignore them."""

    def __init__(
        self, policy: Any, scenario: Scenario, listing: Listing, deterministic: bool | None
    ) -> None:
        self._read = odds_reader(policy, scenario, deterministic)
        if (count := len(listing.codes) * 4.0**scenario.relays) > _MOST_OBSERVATIONS:
            raise NotExact.because(
                f"the policy would be asked about {count:.3g} observations, and at most "
                f"{_MOST_OBSERVATIONS:,} can be listed"
            )
        self._listing, self._dynamics = listing, dynamics_of(scenario)
        self._ups, self._odds = link_states(scenario)
        self._rng = np.random.default_rng(0)
        self._shows_snr = scenario.observe_snr or scenario.observe_source_snr
        self._probes = int(np.clip(_PROBES // count, 2, 16)) * self._shows_snr

    def use(self, start: Floats) -> Floats:
        """How often it takes each column of the listing. A table need not know states that it
        never reaches."""
        use = np.zeros(self._listing.after.shape)
        try:
            self._fill(use, np.arange(len(use)))
        except LookupError:
            use[:], asked, new = 0.0, start > 0, np.flatnonzero(start)
            while len(new):
                self._fill(use, new)
                reached = np.unique(self._listing.after[new][use[new] > 0])
                new = reached[~asked[reached]]
                asked[new] = True
        return use

    def require_blind_where(self, occupancy: Floats) -> None:
        """Try it on real draws of the fading, in the states in which it spends its time."""
        for _ in range(_DRAWS // _BATCH * self._shows_snr):
            visited = self._rng.choice(len(occupancy), _BATCH, p=occupancy / occupancy.sum())
            places, rows = np.unique(visited, return_inverse=True)
            queues, snrs = self._queues(places)[rows], self._drawn(_BATCH)
            ups = snrs >= self._dynamics.params.threshold
            self._require_same(self._ask(queues, ups, 0.5), queues, ups, snrs)

    def _fill(self, use: Floats, places: Indices) -> None:
        step = max(1, _BATCH // len(self._ups))
        for first in range(0, len(places), step):
            some = places[first : first + step]
            queues = np.repeat(self._queues(some), len(self._ups), axis=0)
            ups = np.tile(self._ups, (len(some), 1))
            answers = self._ask(queues, ups, 0.5)
            for probe in range(self._probes):
                spread = self._rng.random(ups.shape) if probe else 0.999
                self._require_same(answers, queues, ups, self._snrs(ups, spread))
            moving = np.column_stack([answers * ups, (answers * ~ups).sum(axis=1)])
            use[some] = self._odds @ moving.reshape(len(some), len(self._ups), -1)
            progress.pulse(first / len(places))

    def _require_same(self, answers: Floats, queues: Any, ups: Flags, snrs: Floats) -> None:
        edge = self._dynamics.params.threshold
        least, most = edge * (1 + _OFF_THE_EDGE), edge * (1 - _OFF_THE_EDGE)
        snrs = np.where(ups, np.maximum(snrs, least), np.minimum(snrs, most))
        if not np.allclose(self._read(self._shown(queues, snrs)), answers, _SAME, 1e-12):
            raise NotExact.because(
                "the policy's choice depends on the SNRs that it sees, which cannot be listed "
                "(with observe_snr=False it sees only which links are up)"
            )

    def _ask(self, queues: Any, ups: Flags, spread: Any) -> Floats:
        return self._read(self._shown(queues, self._snrs(ups, spread)))

    def _queues(self, places: Indices) -> Any:
        """The part of the observation that each state fills in."""
        dynamics = self._dynamics
        seen = np.zeros((len(places), *dynamics.observation_space.shape), np.float32)
        for state, row in zip(self._listing.states(places).tolist(), seen, strict=True):
            dynamics.show_state(dynamics.params, state, row)
        return seen

    def _shown(self, queues: Any, snrs: Floats) -> Any:
        seen, (source, relay) = queues.copy(), (snrs[:, 0::2].T, snrs[:, 1::2].T)
        self._dynamics.show_fading(
            self._dynamics.params, (source, relay, np.log1p(relay) / LN2), seen.T
        )
        return seen

    def _snrs(self, ups: Flags, spread: Any) -> Floats:
        """Capacities at this share of the range in which a link is up, or down."""
        rate = self._dynamics.params.rate
        return np.expm1(LN2 * np.where(ups, rate + spread * (self._top - rate), spread * rate))

    @functools.cached_property
    def _top(self) -> float:
        usual = np.log2(1 + self._drawn(4096).max())
        return float(min(max(1.5 * usual, 2 * self._dynamics.params.rate), MAX_CAPACITY))

    def _drawn(self, count: int) -> Floats:
        feed = self._dynamics.feed(make_channel(self._dynamics.scenario), self._rng, 1)
        return np.stack(feed.draw(count)[:2], axis=-1).reshape(count, -1)
