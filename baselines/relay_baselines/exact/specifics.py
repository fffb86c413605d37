"""What `solve`, `evaluate` and `regret` need to know of a problem beyond its `Problem`.

All that they know of relays is in `Relaying`: outage, traces, and channels known from draws.
"""

from dataclasses import replace
from typing import Any

from relay_baselines.exact import hindsight
from relay_baselines.exact.engine.errors import NotExact, limit_tolerance
from relay_baselines.exact.engine.estimated_law import law_error, with_law_error
from relay_baselines.exact.engine.model import Bound, FiniteModel
from relay_gym import Metrics, Scenario
from relay_gym.kinds import problem_of
from relay_gym.metrics import ROUNDING, full_rate
from relay_gym.problem import Problem


class Specifics:
    """These answers hold for any problem whose model is known exactly."""

    #: In words: what the optimum sees where it `sees_more`.
    hidden = "what is hidden"

    def __init__(self, problem: Problem) -> None:
        self.objective = problem.objective

    def limit_tolerance(self) -> float:
        """The share by which an exact score may pass a limit and still count as keeping it."""
        return ROUNDING

    def with_model_error(self, metrics: Metrics) -> Metrics:
        """The metrics of a model, with an `error` that includes the model's own."""
        return metrics

    def cause_of_model_error(self) -> str | None:
        return None

    def bound(self, model: FiniteModel) -> Bound:
        try:
            solution = model.solution()
        except NotExact:
            return model.loose_bound()
        return Bound(solution.bound, solution.proved, solution.method)

    def gap(self, own: Metrics, best: Metrics) -> float:
        return self.objective.gap(own.objective, best.objective)

    def share(self, own: Metrics, best: Metrics) -> float | None:
        return self.objective.share(own.objective, best.objective)

    def cost_of_a_mistake(self) -> float:
        """The regret of a slot with a wrong choice, for mistakes too rare to be sampled."""
        raise NotExact.because("what a rare mistake costs is not known in this problem")

    def at_gap(self, own: Metrics, best: Metrics, gap: float, ends: tuple[float, float]) -> Metrics:
        """Simulated metrics, with the objective that a better estimate of the gap implies."""
        name, sign = self.objective.name, self.objective.sign
        interval = tuple(sorted(best.objective - sign * end for end in ends))
        figures: dict[str, Any] = {name: best.objective - sign * gap, f"{name}_ci": interval}
        return replace(own, **figures)


class Relaying(Specifics):
    hidden = "both SNRs"

    def __init__(self, problem: Problem, scenario: Scenario) -> None:
        super().__init__(problem)
        self._scenario = scenario

    def limit_tolerance(self) -> float:
        return limit_tolerance(self._scenario)

    def with_model_error(self, metrics: Metrics) -> Metrics:
        return with_law_error(metrics, self._scenario)

    def cause_of_model_error(self) -> str | None:
        """Outside fixed mode the grid of the queue is named instead."""
        drawn = self._scenario.mode == "fixed" and law_error(self._scenario)
        return "the channel is known from draws" if drawn else None

    def bound(self, model: FiniteModel) -> Bound:
        if hindsight.applies(self._scenario):
            return hindsight.hindsight(self._scenario)
        (value, proved, method), error = super().bound(model), law_error(self._scenario)
        return Bound(value * (1 + error), proved and not error, method)

    def gap(self, own: Metrics, best: Metrics) -> float:
        if best.outage is not None and own.outage is not None and own.outage < 0.5:
            return best.throughput * (own.outage - best.outage) / (1 - best.outage)  # more digits
        return super().gap(own, best)

    def share(self, own: Metrics, best: Metrics) -> float:
        return own.throughput / best.throughput if best.throughput else 1.0

    def cost_of_a_mistake(self) -> float:
        return self._scenario.source_rate / 2

    def at_gap(self, own: Metrics, best: Metrics, gap: float, ends: tuple[float, float]) -> Metrics:
        most, mean, least = (max(best.throughput - each, 0.0) for each in (ends[0], gap, ends[1]))
        outage = best.outage
        if outage is not None:
            outage = min(max(outage + gap / full_rate(self._scenario), 0.0), 1.0)
        return replace(own, throughput=mean, throughput_ci=(least, most), outage=outage)


def specifics_of(source: object) -> Specifics:
    problem = problem_of(source)
    if isinstance(problem.scenario, Scenario):
        return Relaying(problem, problem.scenario)
    return Specifics(problem)
