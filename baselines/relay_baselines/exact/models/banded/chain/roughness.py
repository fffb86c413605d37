"""Tell in which panels a policy's choice changes too unevenly for three points to describe it."""

from typing import Any

import numpy as np

from relay_baselines.exact.models.banded.chain.model import QueueModel
from relay_gym.dynamics.one_relay.slot import seen_to_fit
from relay_gym.support import LN2, Flags, Floats

_LATTICE_BEND = 2e-5
_SAME_BITS = 1e-6  # of the most that a slot can send: what rounding to float32 may change
_FEW_POWERS = 4  # more than these stand for a continuous distribution
_BEND = np.array([0.5, -1.0, 0.5])


class Roughness:
    """Marks the rough rows of some `Decisions`, and later those of their halves.

    On a grid, a panel may misjudge what its queue length moves or spends by the share `tolerance`.
    """

    def __init__(self, model: QueueModel, decisions: Any, tolerance: float) -> None:
        self._model = model
        self._aims = np.array([-np.inf, np.inf])
        self._first: Any = None
        if not model.on_lattice:
            state = np.zeros(decisions.origin[-1] + 1, np.int64)
            state[decisions.origin] = np.unique(decisions.queue, return_inverse=True)[1]
            self._state = state
            self._first = decisions, self._effects(decisions)
            amounts = self._first[1][:, :, 1] * decisions.mass.sum(axis=1)
            totals = np.array([np.bincount(state[decisions.origin], each) for each in amounts])
            bits = totals[0] + totals[1]
            self._allowed = tolerance * np.array([bits, bits, *totals[2:3], bits][: len(totals)])

    def __call__(self, decisions: Any) -> Flags:
        if self._model.on_lattice:
            return np.asarray(np.abs(decisions.relay @ _BEND) > _LATTICE_BEND)
        effects = self._first[1] if decisions is self._first[0] else self._effects(decisions)
        bends = np.abs(effects @ _BEND) * decisions.mass.sum(axis=1)
        return np.asarray((bends > self._allowed[:, self._state[decisions.origin]]).any(axis=0))

    def _effects(self, decisions: Any) -> Floats:
        """Roughly what each choice brings about: bits taken, bits sent, power, and aiming."""
        params, relay, scenario = self._model.params, decisions.relay, self._model.scenario
        offered = (1 - relay) * decisions.source_up[:, None]
        fits = seen_to_fit(decisions.queue, params.source_rate, params.buffer_size)
        taken = offered * (params.source_rate * fits)[:, None]
        sends = relay * (decisions.queue > 0)[:, None]
        if scenario.mode == "mixed":
            return np.stack([taken, sends * decisions.capacity])
        power = np.einsum("ijk,ijk->ij", decisions.powers, decisions.shares)
        few = scenario.power_levels is None and decisions.powers.shape[2] <= _FEW_POWERS
        powers, shares = decisions[-2:] if few else (power[..., None], np.ones((1, 1, 1)))
        gain = np.expm1(decisions.capacity * LN2) / params.relay_power
        bits = np.log1p(gain[..., None] * powers) / LN2
        spent = offered * params.source_power + sends * power
        effects = [taken, sends * (bits * shares).sum(axis=2), spent]
        if few:
            aimed = (self._aimed(decisions, bits) * shares).sum(axis=2)
            effects.append(sends * aimed * params.source_rate)
        return np.stack(effects)

    def _aimed(self, decisions: Any, bits: Floats) -> Flags:
        """Where the relay sends a number of bits that it sends over a whole range of capacities.

        It then aims at a queue length, often one beside a jump in the values, such as the empty
        buffer. Where that range begins matters more than the slight bend there shows.
        """
        same = _SAME_BITS * (1 + self._model.highest_rate)
        keys = bits + 2 * (1 + self._model.highest_rate) * self._state[decisions.origin, None, None]
        wide = np.diff(decisions.capacity)[..., None] > 100 * same
        flat = (np.abs(np.diff(bits, axis=1)) < same) & (bits[:, 1:] > 100 * same) & wide
        self._aims = np.union1d(self._aims, keys[:, 1:][flat])
        above = np.searchsorted(self._aims, keys)
        return np.asarray(np.minimum(self._aims[above] - keys, keys - self._aims[above - 1]) < same)
