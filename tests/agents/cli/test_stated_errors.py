"""The commands call a result exact only if it has no error."""

import dataclasses
import re

import pytest

import relay_baselines

SMALL = "RelayMixed-v0 --set buffer_size=4"
TINY = "--steps 256 --setting n_envs=16 --setting batch_size=128 --setting checkpoints=1"


@pytest.fixture
def _known_errors(monkeypatch):
    """The optimum has an error of 0.003%, and every other score one of 0.02%, rounded up."""
    evaluate, solve = relay_baselines.evaluate, relay_baselines.solve

    def evaluated(*arguments, **keywords):
        return dataclasses.replace(evaluate(*arguments, **keywords), error=1.2e-4)

    def solved(scenario):
        best = solve(scenario)
        return dataclasses.replace(best, metrics=dataclasses.replace(best.metrics, error=2.5e-5))

    monkeypatch.setattr("relay_baselines.scoring.evaluate", evaluated)
    monkeypatch.setattr(relay_baselines, "solve", solved)


@pytest.mark.usefixtures("_known_errors")
@pytest.mark.parametrize(
    ("line", "stated", "error_in"),
    [
        (f"solve {SMALL}", 2.5e-5, lambda result: result["error"]),
        (f"evaluate {SMALL} greedy", 1.2e-4, lambda result: result["scores"][0]["error"]),
        (f"train {SMALL} {TINY}", 1.2e-4, lambda result: result["best"]["error"]),
    ],
    ids=["solve", "evaluate", "train"],
)
def test_a_result_on_a_grid_shows_its_error(cli, line, stated, error_in):
    text = cli(line).text
    assert re.search(f"accuracy +±{0.02 if stated > 1e-4 else 0.003}%", text)
    assert "±0.003%" in text
    assert "an estimate, rounded up" in text
    assert "exact" not in text
    assert error_in(cli(f"{line} --json").json) == stated


def test_evaluate_at_fixed_rate_is_exact_and_gives_the_outage_ratio(cli):
    line = "evaluate RelayFixed-v0 greedy --set snr_db=35"
    [score], text = cli(f"{line} --json").json["scores"], cli(line).text
    assert (score["error"], round(score["outage_ratio"])) == (0, 528)
    assert re.search("accuracy +exact", text)
    assert re.search("outage over the optimum's.* 528", text)
