import re
from pathlib import Path

import numpy as np
import pytest
from support import CUTTING

from agents import excess_cost
from tddp_gym.envs import named_plants
from tddp_scripts import envs
from tddp_scripts.harness.statistics import interquartile_mean, performance_profile
from tddp_scripts.harness.store import PUBLISHED_SUITE, read_results
from tddp_scripts.harness.suite import supported


@pytest.mark.parametrize(
    ("share", "error", "text"),
    [
        (0.13456, 0.001, "13%"),
        (0.01234, 0.0002, "1.2%"),
        (0.01634, 0.012, "2%"),
        (12.34, 0.5, "1,200%"),
        (-1.7e-6, 1e-6, "≤ 0.001%"),
        (0.001, 0.0025, "≤ 0.4%"),
        (-0.052, 0.004, "-5.2%"),
        (np.inf, 0, "> 10,000%"),
        # One of many episodes ran away.
        (20.0, 38.0, "2,000%"),
        (40.0, 110.0, "4,000%"),
    ],
)
def test_a_figure_has_only_the_digits_that_its_error_supports(share, error, text):
    assert supported(share, error) == text


def test_the_suite_shows_doing_nothing_the_budgets_and_each_computation_once(tddp):
    output = tddp(
        "benchmark --suite --envs tddp/Milling-v0 tddp/Congestion-v0 --agents nothing adp identified-lqr ppo "
        "--steps ppo=1 adp=500 identified-lqr=500 --seeds 1 --episodes 5 --workers 1"
    )
    runs = read_results("results/suite/results.json")
    assert [run.config.agent for run in runs] == ["nothing", "adp", "identified-lqr", "ppo", "nothing", "adp", "ppo"]
    assert runs[-1].config.agents_env.name == "tddp-rl/Congestion-v1"
    assert runs[-1].reference_costs == runs[-2].reference_costs
    assert re.search(r"Milling +\| > 10,000% +\| refused ", output)
    assert "1 × 500" in output


def test_an_own_agent_joins_the_published_runs(tddp):
    Path("mine.py").write_text(
        "class Damper:\n"
        "    def __init__(self, env): assert env.spec.id == 'tddp-rl/MetalCutting-v1'\n"
        "    def learn(self, steps): pass\n"
        "    def predict(self, seen): return -7 * seen[:, -1:], None\n"
    )
    line = f"benchmark --suite --envs {CUTTING} --agents mine:Damper --seeds 1 --scaled --beside published"
    assert "1 runs: 0 already stored" in tddp(line)
    *published, own = read_results("results/suite/results.json")
    assert published == [run for run in read_results(PUBLISHED_SUITE) if run.config.env.name == CUTTING]
    assert own.reference_costs == pytest.approx(published[0].reference_costs)
    assert own.excess() == pytest.approx(excess_cost(lambda seen: -7 * seen[:, -1:], "tddp-rl/MetalCutting-v1"))
    with pytest.raises(SystemExit, match="no other agent's run"):
        tddp(f"{line} --set mass=3")


def test_the_interquartile_mean_drops_the_outer_quarters_and_resamples_within_each_plant():
    steady = [np.full(2, score) for score in (0.0, 0.4, 0.6, 1.0)]
    assert interquartile_mean(steady) == pytest.approx((0.5, 0.5, 0.5))
    assert interquartile_mean([np.zeros(2), np.array([0.2, 0.4]), np.full(2, 0.6), np.ones(2)]) == pytest.approx(
        (0.45, 0.4, 0.5)
    )
    assert performance_profile([np.array([0.1, 0.9]), np.array([0.5])], np.array([0, 0.3, 0.7, 1])).tolist() == [
        *(1, 0.75, 0.25, 0)
    ]


def test_every_env_is_listed(capsys):
    envs.main([])
    listing = capsys.readouterr().out
    assert len(named_plants()) == 17
    assert all(name in listing for name in named_plants())
    assert "1, 3, 7 min" in listing


def test_the_open_suite_stands_beside_the_best_known_controller(tddp):
    printed = tddp("benchmark --suite open --envs tddp/OutageCutting-v0 --episodes 5 --workers 1")
    assert "Cost above the best known controller" in printed
    assert "holds no other agent's run" in printed
    # ADP takes no outages without stamps, and is left out.
    assert {run.label for run in read_results("results/open/results.json")} == {"Doing nothing", "Best known"}
    with pytest.raises(SystemExit, match="no suite 'closed'"):
        tddp("benchmark --suite closed")
