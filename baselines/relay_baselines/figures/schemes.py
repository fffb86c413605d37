"""A scheme of the paper at any SNR: its formula's value, and a simulation of it."""

from collections.abc import Callable
from dataclasses import dataclass

from relay_baselines import theory
from relay_baselines.baseline import Baseline
from relay_baselines.catalogue import make
from relay_baselines.exact import evaluate
from relay_baselines.protocols.common import by_formula
from relay_baselines.tuned.trials import OutOfReach
from relay_gym import Metrics, Scenario, simulate
from relay_gym.channels.identity import law_of
from relay_gym.support.progress import ignore


@dataclass(frozen=True)
class Scheme:
    """A baseline in a scenario whose `snr_db` is swept. It is absent where its delay is not met.

    With `by_chain`, its exact score stands in for a formula.
    """

    name: str
    scenario: Scenario
    maker: Callable[[str, Scenario], Baseline] = make
    by_chain: bool = False

    def _at(self, snr_db: float) -> Baseline | None:
        try:
            return self.maker(self.name, self.scenario.replace(snr_db=snr_db))
        except OutOfReach:
            return None

    def formula(self, snr_db: float) -> Metrics | None:
        policy = self._at(snr_db)
        if policy is None:
            return None
        return evaluate(policy, policy.scenario) if self.by_chain else policy.theory()

    def simulation(self, snr_db: float, slots: int, seed: int | None) -> Metrics | None:
        policy = self._at(snr_db)
        if policy is None:
            return None
        scenario, expected = policy.scenario.replace(**policy.needs), policy.theory()
        if expected is not None and expected.unbounded:
            # The paper leaves out the time that it takes to fill an unlimited buffer.
            scenario = scenario.replace(initial_queue=min(slots, 10**10) * scenario.source_rate)
        return simulate(policy, scenario, slots, seed, progress=ignore)


def as_printed(name: str, scenario: Scenario) -> Baseline:
    """Conventional Relaying 1 under the paper's power constraint, which misses the budget."""
    powers = (scenario.source_snr, scenario.relay_snr, scenario.power_budget)
    printed = theory.conventional_1_power(
        law_of(scenario), scenario.source_rate, *powers, as_printed=True
    )
    made = make(name, scenario, cutoff=printed.cutoff, source_share=printed.source_share)
    known = by_formula(printed.throughput, printed.power)
    return Baseline(
        name, made.label, scenario, made.rule, made.parameters, scheduled=True, theory=known
    )
