"""One relay in independent slots, where the source's SNR is shown and tells nothing of use."""

from relay_baselines.exact.engine.model import FiniteModel, NotExact, Occupancy
from relay_baselines.exact.models.banded.model import Banded
from relay_baselines.exact.models.correlated.iteration import Informed
from relay_baselines.exact.models.correlated.model import OnSnrGrid
from relay_baselines.exact.models.network.model import Listed
from relay_baselines.exact.relay_model import has_markov_snrs, has_one_relay
from relay_baselines.protocols.selection import Selector
from relay_gym import Metrics, Scenario
from relay_gym.policies.rules import RulePolicy
from relay_gym.simulation.reading import ReadPolicy


class WithSourceSnr(Banded):
    """The optimum is that of the paper's observations. A policy may use the SNR all the same."""

    @classmethod
    def covers(cls, scenario: object) -> bool:
        return has_one_relay(scenario) and scenario.observe_source_snr

    def outcome(self, policy: ReadPolicy) -> Metrics:
        return self._reader_of(policy).outcome(policy)

    def occupancy(self, policy: ReadPolicy) -> Occupancy:
        return self._reader_of(policy).occupancy(policy)

    def _reader_of(self, policy: ReadPolicy) -> FiniteModel:
        self.check_channel()
        if isinstance(policy, Selector):
            return Listed(self.scenario)
        return (OnSnrGrid if reads_source_snr(policy, self.scenario) else Banded)(self.scenario)


def reads_source_snr(policy: ReadPolicy, scenario: Scenario) -> bool:
    """Whether a policy may look at it. Raises `NotExact` if that cannot be followed."""
    paper = isinstance(policy, RulePolicy) and not isinstance(policy, Informed | Selector)
    if paper or not scenario.observe_source_snr:
        return False
    if not has_markov_snrs(scenario):
        raise NotExact.because(
            "a policy that sees the source's SNR is scored exactly only at fixed rate, in "
            "built-in fading"
        )
    return True
