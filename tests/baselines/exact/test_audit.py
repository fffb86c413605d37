"""A quick sample of `make audit`, and proof that its checks can fail."""

import dataclasses

import audit
import pytest

import relay_baselines
from relay_gym import Scenario, simulate


@pytest.mark.parametrize("seed", range(8))
def test_the_first_scenarios_of_the_audit_give_no_miss(seed):
    findings = audit.audit(seed, 500_000)
    assert findings.misses == []
    assert len(findings.errors) >= 4


@pytest.mark.parametrize("name", ["throughput", "delay", "power"])
def test_the_audit_catches_a_score_that_is_half_a_percent_off(name):
    scenario, slots = Scenario(mode="mixed", buffer_size=4), 10**7
    policy = relay_baselines.make("greedy", scenario)
    right, run = relay_baselines.evaluate(policy, scenario), simulate(policy, scenario, slots)
    wrong = dataclasses.replace(right, **{name: 1.005 * getattr(right, name)})
    assert audit.differences(right, run, scenario, slots) == []
    assert [each.split()[0] for each in audit.differences(wrong, run, scenario, slots)] == [name]
