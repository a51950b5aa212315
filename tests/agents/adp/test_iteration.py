import numpy as np
import pytest
from scipy.linalg import solve_continuous_are
from support import relative

from agents.adp.iteration import Equation, policy_iteration
from agents.adp.settings import Settings

SETTINGS = Settings(None, 1e-9, 50)


@pytest.mark.parametrize("seed", range(10))
def test_any_start_leads_to_scipys_riccati_solution(seed):
    random = np.random.default_rng(seed)
    F, G, root = random.standard_normal((6, 6)), random.standard_normal((6, 2)), random.standard_normal((8, 8))
    cost = root @ root.T
    equation = Equation(F, G, cost[:6, :6], cost[6:, 6:], cost[6:, :6])
    path, converged = policy_iteration(equation, seed % 2 * random.standard_normal((2, 6)), SETTINGS, 0.05)
    assert converged
    assert relative(path[-1].P, solve_continuous_are(F, G, equation.Q, equation.R, s=equation.N.T)) < 1e-8
    assert all(equation.growth(iteration.K) < iteration.discount for iteration in path)


@pytest.mark.parametrize("growth", [0.0, 0.5])
def test_a_mode_that_no_input_reaches_ends_the_search(growth):
    equation = Equation(np.diag([growth, -1]), np.eye(2, 1, -1), np.eye(2), np.eye(1), np.zeros((1, 2)))
    path, converged = policy_iteration(equation, np.zeros((1, 2)), SETTINGS, 0.05)
    assert not converged
    assert path[-1].discount == pytest.approx(growth, abs=0.01)
