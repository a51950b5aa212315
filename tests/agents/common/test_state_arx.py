from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from agents.common.identify.state_arx import fit_state_arx
from agents.data import Episode, Trajectories
from tddp_gym import Task

TASK = Task(n_states=1, n_inputs=1, dt=1.0, delay=0, Q=1, R=1, max_input=1)


def log(seed, numerator, denominator, rows=3_000):
    u, e = np.random.default_rng(seed).standard_normal((2, rows, 1))
    x = lfilter(numerator, denominator, u, axis=0) + lfilter([0.1], denominator, e, axis=0)
    return Trajectories((Episode(x + 300, u - 40),), 1.0)


def step_response(predictor):
    """The weights themselves are not unique: those of x and of u may share a factor."""
    states, inputs = predictor.plant()[:, 0].T
    return lfilter([0, *inputs], [1, *-states], np.ones(40))


def test_the_tasks_own_structure_is_kept_where_it_is_right():
    predictor = fit_state_arx(TASK, log(0, [0, 0.5], [1, -0.8]))
    assert predictor.plant()[0, 0] == pytest.approx([0.8, 0.5], abs=0.01)
    assert predictor.innovation[0, 0] == pytest.approx(0.1, rel=0.05)
    assert predictor.memory <= 2


def test_a_dead_time_and_a_hidden_state_are_found():
    plant = [0] * 10 + [0.5], [1, -1.5, 0.7]
    assert step_response(fit_state_arx(TASK, log(0, *plant))) == pytest.approx(lfilter(*plant, np.ones(40)), abs=0.1)


def test_the_draws_scatter_as_the_estimates_do():
    predictors = [fit_state_arx(TASK, log(seed, [0, 0.5], [1, -0.8], 300)) for seed in range(40)]
    draws = [plant[0, 0] for plant in predictors[0].draws(400)]
    assert np.std(draws, 0) == pytest.approx(np.std([p.plant()[0, 0] for p in predictors], 0), rel=0.35)


def test_rows_that_the_plant_did_not_produce_are_only_read():
    random, runs = np.random.default_rng(0), []
    for _ in range(60):
        x, u = random.standard_normal((2, 31, 1))
        for k in range(20, 30):
            x[k + 1] = 0.9 * x[k] + 0.3 * x[k - 14] + u[k]
        runs.append(Episode(x, u, lead_in=20))
    found = step_response(fit_state_arx(replace(TASK, delay=20), Trajectories(tuple(runs), 1.0)))
    assert found == pytest.approx(lfilter([0, 1], [1, -0.9, *[0] * 13, -0.3], np.ones(40)), rel=0.01)
