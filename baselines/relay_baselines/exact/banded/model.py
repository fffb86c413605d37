"""The banded chain as a `FiniteModel`."""

from typing import Any

from relay_baselines.exact.banded.course import course_of
from relay_baselines.exact.banded.scoring.policies import behaviour_of
from relay_baselines.exact.banded.solving.optimum import THEOREM, optimum_of, require_solvable
from relay_baselines.exact.finite.model import Course, FiniteModel
from relay_baselines.exact.finite.solution import Bound, Solution
from relay_baselines.protocols import unlimited_optimum
from relay_gym import Metrics


class Banded(FiniteModel):
    def check(self) -> None:
        require_solvable(self.scenario)

    def solution(self) -> Solution:
        return optimum_of(self.scenario).solution

    def loose_bound(self) -> Bound:
        return Bound(unlimited_optimum(self.scenario)[0].throughput, True, THEOREM)

    def outcome(self, policy: Any, deterministic: bool | None) -> Metrics:
        return behaviour_of(policy, self.scenario, deterministic).metrics

    def course(self, policy: Any, deterministic: bool | None) -> Course:
        return course_of(policy, self.scenario, deterministic)[1]
