import numpy as np
import pytest
from support import problem, relative

from agents.adp.algorithm1 import algorithm1
from tddp_gym import theory
from tddp_scripts.reproduction import experiments


def test_the_printed_algorithm_follows_model_based_policy_iteration():
    data = experiments.explore(experiments.TRAFFIC, 0, 100)
    learned = algorithm1(data.task, data, 4)
    exact = theory.policy_iteration(*problem(experiments.TRAFFIC.env.name), data.task.initial_gain)
    assert learned.converged
    for ours, theirs in zip(learned.gains, exact.iterates, strict=False):
        assert relative(ours.K0, theirs.gain.K0) < 1e-2
    # The last weights are K0, then the coefficients of K1 on 1, θ, θ² and θ³.
    coefficients = learned.weights[-1][-16:].reshape(4, 4)
    assert (-0.7) ** np.arange(4) @ coefficients == pytest.approx(learned.gains[-1].K1(-0.7)[0])
