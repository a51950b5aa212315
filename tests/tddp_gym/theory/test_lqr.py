import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm, solve_continuous_are, solve_continuous_lyapunov
from support import CUTTING, TRAFFIC, acting, episode_cost, linear_env, problem, relative

from agents import InitialGainAgent, OptimalAgent
from tddp_gym import DelaySystem, Gain, TddpError, Value, theory
from tddp_gym.theory.closed_form import cascade_gain
from tddp_scripts.studies.plants import random_plant

# From a separate Legendre–Galerkin Riccati solution with 96 modes. K1 is at θ = −τ (1, 0.75, 0.5, 0.25, 0),
# and the values are from the constant history of ones.
REFERENCE = {
    CUTTING: {
        "K0": [2.24776278, 10.24179348],
        "K1": [[5.120897, 0], [0.092432, 0], [-0.885467, 0], [-0.597698, 0], [-0.21360, 0]],
        "values": (250.7102217, 360.8224700),
        "root": -2.2037363657 + 2.8391701496j,
    },
    TRAFFIC: {
        "K0": [-0.17047156, -3.55368651, -3.16227766, 4.04036574],
        "K1": [
            [-0.558213, 1.066106, 0, 0],
            [-0.435236, 0.831238, 0, 0],
            [-0.328505, 0.627396, 0, 0],
            [-0.243807, 0.465635, 0, 0],
            [-0.179314, 0.342464, 0, 0],
        ],
        "values": (85.9422243, 150.6622257),
        "root": -0.0500887381 + 0.4545306622j,
    },
}
A, AD, B = np.array([[0, 1], [-2, 0.3]]), np.array([[-0.2, 0.1], [0.6, -0.4]]), np.array([[0.3, 0], [1, 1]])
Q, R = np.array([[2, 0.5], [0.5, 1]]), np.array([[1, 0.3], [0.3, 2]])
PLANT = DelaySystem(A, AD, B, 1.1)
GAIN = Gain.from_kernel([[1, 2], [0, 1]], lambda t: [[np.cos(2 * t), t / 2], [0.3, np.exp(t) / 3]], 1.1, 14)


@pytest.mark.parametrize("env_id", REFERENCE)
def test_the_optimum_matches_the_reference(env_id):
    (system, *weights), expected = problem(env_id), REFERENCE[env_id]
    best, ones = theory.solve_lqr(system, *weights), np.ones(system.n_states)
    initial = theory.evaluate_gain(system, *weights, gym.make(env_id).unwrapped.task.initial_gain)
    assert best.gain.K0[0] == pytest.approx(expected["K0"], abs=2e-8)
    assert best.gain.K1(np.linspace(-system.tau, 0, 5))[:, 0] == pytest.approx(np.array(expected["K1"]), abs=1e-5)
    assert (best.value(ones), initial(ones)) == pytest.approx(expected["values"], rel=1e-9)
    assert theory.characteristic_roots(system, best.gain)[0] == pytest.approx(expected["root"], abs=1e-9)


def test_the_published_h2_norm():
    # PIETOOLS' DDE example library: x' = −x(t − 0.5) + 2u, y = 2x.
    value = theory.evaluate_gain(DelaySystem(0, -1, 2, 0.5), 4, 1, 0)
    assert np.sqrt(4 * value.P0.item()) == pytest.approx(3.6724, abs=1e-4)
    assert value.P0.item() == pytest.approx(2 * np.cos(0.5) / (1 - np.sin(0.5)), rel=1e-6)


@pytest.mark.parametrize("keywords", [{}, {"n_drivers": 2, "tau": [1.2, 0.7], "alpha": [0.1, 0.3]}])
def test_traffic_matches_its_closed_form(keywords):
    posed, theta = problem(TRAFFIC, **keywords), np.linspace(-1.19, 0, 9)
    best, closed = theory.solve_lqr(*posed).gain, cascade_gain(*posed, 2)
    assert relative(best.K0, closed.K0) < 1e-9
    assert relative(best.K1(theta), closed.K1(theta)) < 1e-6


def test_the_gains_decay_along_a_string_as_ge_and_orosz_found():
    """Ge and Orosz (2017) give the factors from one vehicle's gains to the next one's in closed form."""
    # Their cost weighs the speed that the headway asks for, and that of the vehicle ahead, against the own speed.
    errors = np.pad([[0, np.pi / 2, -1], [1, 0, -1]], ((0, 0), (7, 0)))
    weights = errors.T @ np.diag([0.04, 0.30]) @ errors
    env = gym.make(TRAFFIC, n_drivers=4, alpha=0.6, beta=0.9, tau=0.4, range_slope=np.pi / 2, Q=weights)
    gains = OptimalAgent(env).gain.K0.reshape(5, 2)[3::-1]
    recurrence = np.linalg.lstsq(np.column_stack([gains[1:3].ravel(), gains[:2].ravel()]), gains[2:].ravel())[0]
    factors = np.sort_complex(np.roots([1, *-recurrence]))
    assert factors == pytest.approx([0.689105 - 0.146639j, 0.689105 + 0.146639j], abs=1e-5)


@pytest.mark.parametrize("optimal", [False, True])
def test_values_satisfy_the_papers_equations(optimal):
    best = theory.solve_lqr(PLANT, Q, R, tolerance=1e-8)
    gain, value = (
        (best.gain, best.value) if optimal else (GAIN, theory.evaluate_gain(PLANT, Q, R, GAIN, tolerance=1e-8))
    )
    K0, K1, P0, P1, P2 = gain.K0, gain.K1, value.P0, value.P1, value.P2
    closed, h = A - B @ K0, 1e-5
    assert relative(closed.T @ P0 + P0 @ closed + P1(0) + P1(0).T, -Q - K0.T @ R @ K0) < 1e-6
    assert relative(P1(-1.1), P0 @ AD) < 1e-6
    for xi, theta in itertools.permutations([-0.95, -0.6, -0.2], 2):
        slope = (P1(theta + h) - P1(theta - h)) / (2 * h)
        assert relative(slope, closed.T @ P1(theta) + (K0.T @ R - P0 @ B) @ K1(theta) + P2(0, theta)) < 1e-4
        drift = (P2(xi + h, theta + h) - P2(xi - h, theta - h)) / (2 * h)
        assert relative(drift, K1(xi).T @ (R @ K1(theta) - B.T @ P1(theta)) - P1(xi).T @ B @ K1(theta)) < 1e-5
        assert relative(P2(-1.1, theta), AD.T @ P1(theta)) < 1e-6
        # The Galerkin matrix is a second route to P2, slower to converge on the diagonal.
        assert relative(Value.P2(value, xi, theta), P2(xi, theta)) < 2e-3
        assert relative(Value.P2(value, xi, xi), P2(xi, xi)) < 5e-2


def test_p2_with_two_delays_agrees_with_the_galerkin_matrix():
    value = theory.solve_lqr(DelaySystem(A, [AD, AD.T], B, [1.1, 0.4]), Q, R).value
    xi, theta = np.array([-1.0, -0.3, -0.1, -0.8]), np.array([-0.2, -0.9, -0.25, -0.55])
    assert relative(Value.P2(value, xi, theta), value.P2(xi, theta)) < 5e-3


@pytest.mark.parametrize("input_delay", [0, 0.1])
def test_a_value_is_the_simulated_cost(input_delay):
    def history(theta):
        return [np.sin(4 * theta) + 1, theta]

    costs = []
    for dt in (0.01, 0.005):
        env = linear_env(A, AD, B, 1.1, input_delay, Q=Q, R=R, dt=dt, episode_duration=40, initial_gain=GAIN.K0)
        agent = InitialGainAgent(env)
        agent.use(GAIN)
        costs.append(episode_cost(env, acting(agent, 100), options={"history": history}))
    # Holding the input costs O(dt), which extrapolation removes.
    value = theory.evaluate_gain(env.unwrapped.system, Q, R, GAIN)
    assert 2 * costs[1] - costs[0] == pytest.approx(value(history), rel=2e-4)


def test_policy_iteration_descends_through_stable_gains_quadratically():
    run, best = theory.policy_iteration(PLANT, Q, R, GAIN), theory.solve_lqr(PLANT, Q, R)
    for earlier, later in itertools.pairwise(run.iterates):
        assert np.linalg.eigvalsh(earlier.value.matrix - later.value.matrix)[0] > -1e-9
        assert theory.characteristic_roots(PLANT, later.gain, count=1)[0].real < 0
    errors = np.array([np.linalg.norm(step.gain.matrix - run.gain.matrix) for step in run.iterates[1:]])
    errors = errors[(errors > 1e-10) & (errors < 0.5)]
    assert np.polyfit(np.log(errors[:-1]), np.log(errors[1:]), 1)[0] == pytest.approx(2, abs=0.2)
    assert relative(run.gain.K0, best.gain.K0) < 1e-7


def test_without_a_delayed_term_it_is_kleinmans_algorithm():
    run, K = theory.policy_iteration(DelaySystem(A, 0 * A, B, 1.1), Q, R, GAIN.K0), GAIN.K0
    for step in run.iterates:
        P = solve_continuous_lyapunov((A - B @ K).T, -Q - K.T @ R @ K)
        assert relative(step.gain.K0, K) + relative(step.value.P0, P) < 1e-10
        K = np.linalg.solve(R, B.T @ P)
    assert relative(run.value.P0, solve_continuous_are(A, B, Q, R)) < 1e-10
    assert not run.gain.K1(-0.5).any()
    assert not run.value.P2(-0.5, -0.2).any()


def test_zero_delay_is_the_riccati_solution():
    assert (
        relative(theory.solve_lqr(DelaySystem(A, AD, B, 0), Q, R).value.P0, solve_continuous_are(A + AD, B, Q, R))
        < 1e-10
    )


def test_an_input_delay_gives_predictor_feedback():
    gain, K = (
        theory.solve_lqr(DelaySystem(A, 0 * A, B, 0, 0.7), Q, R).gain,
        np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R)),
    )
    assert relative(gain.K0, K @ expm(0.7 * A)) < 1e-7
    for theta in (-0.6, -0.3, -0.1):
        assert relative(gain.Ku(theta), K @ expm(-theta * A) @ B) < 1e-5


def test_units_do_not_matter():
    units = np.array([1e-5, 1e4])
    similar = np.outer(units, 1 / units)
    scaled = DelaySystem(A * similar, AD * similar, B * units[:, None], 1.1)
    best = theory.solve_lqr(scaled, Q / np.outer(units, units), R)
    assert relative(best.gain.K0 * units, theory.solve_lqr(PLANT, Q, R).gain.K0) < 1e-7


def test_a_stiff_state_acts_as_its_steady_value():
    stiff = theory.solve_lqr(DelaySystem([[0.2, 1], [0, -1e5]], [[-1, 0], [0, 0]], [0, 1e5], 1), [1, 0], 1)
    assert stiff.value.P0[0, 0] == pytest.approx(
        theory.solve_lqr(DelaySystem(0.2, -1, 1, 1), 1, 1).value.P0.item(), rel=1e-4
    )


def test_a_long_delay_gives_the_cost_that_is_simulated():
    env = linear_env(-1, -1.5, 1, 30, episode_duration=600, initial_gain=0)
    best, agent = theory.solve_lqr(env.unwrapped.system, 1, 1, tolerance=1e-3), InitialGainAgent(env)
    agent.use(best.gain)
    assert episode_cost(env, acting(agent, 100), options={"history": [1]}) == pytest.approx(best.value([1]), rel=1e-3)


def test_the_error_estimate_covers_the_error():
    coarse, fine = (theory.solve_lqr(PLANT, Q, R, tolerance=tolerance) for tolerance in (1e-3, 1e-8))
    assert coarse.modes < fine.modes
    assert 0 < relative(coarse.gain.K1(np.array([-0.8, -0.3])), fine.gain.K1(np.array([-0.8, -0.3]))) < 5 * coarse.error
    assert relative(coarse.gain.K0, fine.gain.K0) < coarse.error <= 1e-3


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10_000))
def test_no_nearby_gain_beats_the_optimum(seed):
    keywords, random = random_plant(seed).keywords, np.random.default_rng(seed)
    posed = keywords["system"], keywords["Q"], keywords["R"]
    best = theory.solve_lqr(*posed, tolerance=1e-4)
    history = random.standard_normal((5, posed[0].n_states)) / np.sqrt(np.diag(posed[1]))
    nearby = Gain(best.gain.space, best.gain.matrix * random.uniform(0.99, 1.01, best.gain.matrix.shape))
    own, other = (theory.evaluate_gain(*posed, gain, tolerance=1e-4)(history) for gain in (best.gain, nearby))
    assert own == pytest.approx(best.value(history), rel=1e-4)
    assert 0 < own < other


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: theory.evaluate_gain(*problem(CUTTING), [0, 0]), "root 0.0170433 ± 3.27377i"),
        (lambda: theory.policy_iteration(*problem(TRAFFIC), np.zeros(4)), "does not stabilise .* root 0"),
        # W(1) = 0.567143 is the root of s = e^{−s}.
        (lambda: theory.solve_lqr(DelaySystem(np.zeros((2, 2)), np.diag([1, -1]), [0, 1], 1), 1, 1), "root 0.567143"),
        (lambda: theory.solve_lqr(DelaySystem(0, 0, 1, 1), 0, 1), "Q does not see"),
        (lambda: theory.evaluate_gain(*problem(CUTTING), [1, 2, 3]), "K0 must have shape"),
        (lambda: theory.solve_lqr(PLANT, np.eye(3), R), "Q must have shape"),
    ],
)
def test_an_impossible_problem_names_its_cause(attempt, cause):
    with pytest.raises(TddpError, match=cause):
        attempt()
