from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import CUTTING, SAMPLES

from agents import InitialGainAgent
from agents.env_spec import EnvSpec
from agents.evaluation import evaluate, optimal_score
from tddp_scripts.harness.statistics import bootstrap_interval, steps_to_reach, summarise
from tddp_scripts.harness.store import read_results, write_results

RUN = replace(read_results(SAMPLES / "results-v1.json")[-1], reference_costs=[1.0], costs=[1.0])


def test_a_threshold_counts_once_it_holds_for_good():
    run = replace(RUN, curve=[(10, 3.0), (20, 1.05), (30, 1.2), (40, 1.05), (50, 1.005)])
    assert [steps_to_reach(run, level) for level in (0.1, 0.01, 0.001)] == [40, 50, np.inf]


def test_the_interval_over_histories_is_scipys():
    costs = np.random.default_rng(0).uniform(1, 2, 100)
    expected = stats.bootstrap([costs - 1], np.mean, method="percentile", random_state=0).confidence_interval
    run = replace(RUN, costs=costs.tolist(), reference_costs=[1.0] * 100)
    assert bootstrap_interval([run]) == pytest.approx(tuple(expected), abs=0.006)


def test_a_diverged_seed_is_counted_and_stored(tmp_path):
    runs = [replace(RUN, costs=[cost], unstable=cost == np.inf) for cost in (1.1, 1.2, 1.3, 1.4, np.inf)]
    write_results(tmp_path / "results.json", runs)
    assert "Infinity" not in (tmp_path / "results.json").read_text()
    summary = summarise(read_results(tmp_path / "results.json"))
    assert (summary.excess, summary.excess_low) == pytest.approx((0.3, 0.1))
    assert (summary.excess_high, summary.unstable_share) == (np.inf, 0.2)


@pytest.mark.parametrize(("gain", "unstable", "diverged"), [(3, False, False), (1.5, True, False), (-9, True, True)])
def test_instability_is_recognised(gain, unstable, diverged):
    plant = {"system": {"A": 1, "Ad": 1, "B": 1, "tau": 1}, "initial_gain": gain, "max_input": 1e15}
    env = EnvSpec("tddp/LinearDelay-v0", plant)
    score = evaluate(InitialGainAgent(env.make()), env, 10)
    assert (score.is_unstable(optimal_score(env, 10)), np.isinf(score.costs).any()) == (unstable, diverged)


def test_evaluation_removes_observation_noise():
    agent, noisy = InitialGainAgent(CUTTING), EnvSpec(CUTTING, {"observation_noise": 50})
    assert np.array_equal(evaluate(agent, noisy, 5).costs, evaluate(agent, CUTTING, 5).costs)
