"""A problem as the flat arrays of a Markov decision process, and those in a file."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from relay_baselines.exact.engine.model import NotExact
from relay_baselines.exact.models import model_of
from relay_baselines.exact.opened import opened
from relay_gym.support import Floats, Observations

FORMAT_VERSION = 1
#: An entry of the transitions takes 12 bytes.
MOST_STATES, MOST_ENTRIES = 1_000_000, 125_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Mdp:
    """A Markov decision process with S states and A actions. A state includes the conditions.

    Attributes:
        observations: (S, width). They show the hidden fields too. In a `Scenario`, a link's SNR
            stands at its median among the slots in which that link is up, or down.
        observation_names: Of the columns of `observations`.
        transitions: Sparse, (S·A, S). Row s·A + a has the probabilities of the next states.
        rewards: (S, A). The mean reward of a slot, without prices or `arrival_credit`. Where
            the objective is minimised, the reward is its negative.
        costs: By the name of each limit, (S, A). The limit holds if the long-run mean is at most 0.
        start: (S,). The distribution of the first state.
    """

    observations: Observations
    observation_names: tuple[str, ...]
    transitions: csr_array
    rewards: Floats
    costs: dict[str, Floats]
    start: Floats

    def __repr__(self) -> str:
        states, actions = self.rewards.shape
        return f"<Mdp of {states:,} states and {actions} actions, with costs {list(self.costs)}>"

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the model for NumPy or for the model checker Storm, and return the file's path.

        An `.npz` file has each array by its name, a cost as `NAME_cost`, and the `version` of the
        format. `scipy.sparse.load_npz` reads the transitions from the same file.

        A `.drn` file has Storm's explicit format, with the reward models `reward` and `NAME_cost`.
        Its states are numbered as here. One more comes last: the initial state, which draws the
        `start`. Storm's default method never ends on a negative long-run mean. So where a reward
        is negative, the file also has its negative as `loss`, to be minimised.

        Args:
            path: A file whose name ends in `.npz` or `.drn`. An existing one is replaced.
        """
        file = Path(path).expanduser()
        if file.suffix.lower() == ".npz":
            with file.open("wb") as binary:
                np.savez_compressed(binary, **self._arrays())
        elif file.suffix.lower() == ".drn":
            with file.open("w", encoding="ascii", newline="\n") as text:
                text.writelines(f"{line}\n" for line in self._for_storm())
        else:
            raise ValueError(f"a model's file must end in .npz or .drn, unlike {str(path)!r}")
        return file

    def _arrays(self) -> dict[str, Any]:
        plain = ("observations", "observation_names", "rewards", "start")
        sparse = ("format", "shape", "data", "indices", "indptr")
        return {
            "version": FORMAT_VERSION,
            **{name: getattr(self, name) for name in plain},
            **{f"{name}_cost": cost for name, cost in self.costs.items()},
            **{name: getattr(self.transitions, name) for name in sparse},
            "_is_array": True,
        }

    def _for_storm(self) -> Iterator[str]:
        (states, actions), moves = self.rewards.shape, self.transitions
        own = {"reward": self.rewards} | ({"loss": -self.rewards} if self.rewards.min() < 0 else {})
        names = [*own, *(re.sub(r"(?a)\W|^\d", "_", f"{x}_cost") for x in self.costs)]
        if len(set(names)) < len(names):
            raise ValueError(f"Storm cannot tell the limits {list(self.costs)} apart: rename them")
        figures = np.stack([*own.values(), *self.costs.values()], axis=-1) + 0.0
        nothing = [0] * len(names)

        def branches(targets: np.ndarray, chances: Floats) -> Iterator[str]:
            return map("\t\t{} : {!r}".format, targets.tolist(), chances.tolist())

        yield from (
            f"// relay-gym model, version {FORMAT_VERSION}",
            "@type: MDP",
            "@parameters",
            "",
        )
        yield from ("@reward_models", " ".join(names), "@nr_states", str(states + 1))
        yield from ("@nr_choices", str(states * actions + 1), "@model")
        for state, action in np.ndindex(states, actions):
            if not action:
                yield f"state {state} {nothing}"
            yield f"\taction {action} {figures[state, action].tolist()}"
            row = slice(*moves.indptr[state * actions + action :][:2])
            yield from branches(moves.indices[row], moves.data[row])
        yield from (f"state {states} {nothing} init", f"\taction 0 {nothing}")
        yield from branches(np.flatnonzero(self.start), self.start[self.start > 0])


def mdp(problem: object) -> Mdp:
    """The problem as the arrays of a Markov decision process, of at most a million states.

    The transitions may have 125 million entries, which take 1.5 GB. Each branch of a slot takes one
    for every way in which the next conditions may fall. So that a refusal comes at once, a
    system counts with all states that its fields allow, unless a brief search finds all that it
    reaches, or `solve` has listed them.

    Args:
        problem: A `System`, or a `Scenario` at fixed rate with independent slots and a finite
            buffer; or the ID, file or env of one.

    Raises:
        NotExact: It is another scenario, or its arrays would be too large.
    """
    model = opened(model_of(problem))
    _, conditions, actions = model.size(0)
    most = min(MOST_STATES, MOST_ENTRIES / (conditions * actions))
    states = model.size(most)[0] * conditions
    _require_room(states, states * actions * conditions)

    factors = model.factors()
    rows, chances = factors.rows(), factors.chances
    moves = factors.moves[rows.ravel()]
    moves.sum_duplicates()
    _require_room(len(rows), moves.nnz * len(chances))
    targets = moves.indices.astype(np.int32)[:, None] * len(chances)
    entries = np.outer(moves.data, chances), targets + np.arange(len(chances), dtype=np.int32)
    ends = (moves.indptr * len(chances)).astype(np.int32)
    return Mdp(
        observations=factors.observations(),
        observation_names=model.observation_names,
        transitions=csr_array((*map(np.ravel, entries), ends), (rows.size, len(rows))),
        rewards=factors.rewards[rows],
        costs={name: cost[rows] for name, cost in factors.costs.items()},
        start=np.outer(factors.start, chances).ravel(),
    )


def _require_room(states: float, entries: float) -> None:
    if states > MOST_STATES or entries > MOST_ENTRIES:
        raise NotExact(
            f"the flat arrays would have up to {states:.2g} states and {entries:.2g} entries or "
            f"more, where the caps are {MOST_STATES:,} and {MOST_ENTRIES:,}: the advantages "
            "and the policy of `solve` need no flat arrays, and after `solve` only the states "
            "that a system reaches count"
        )
