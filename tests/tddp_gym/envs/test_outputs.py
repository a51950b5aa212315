import gymnasium as gym
import numpy as np
import pytest
from scipy.linalg import block_diag, expm, solve_discrete_are
from support import CUTTING, LINEAR, play

from agents import ADPAgent, DiscreteADPAgent, OptimalAgent, excess_cost
from agents.evaluation import evaluate
from tddp_gym import DelaySystem, TddpError, TddpWarning

NOISY = {"outputs": ["position"], "process_noise": 1, "observation_noise": 0.1}


def test_the_outputs_are_those_of_the_same_plant():
    C, inputs, start = np.array([[1.0, -0.5]]), np.linspace(-9, 9, 60), {"options": {"history": [1, 2]}}
    env = gym.make(CUTTING, outputs=C, Q=3)
    outputs, cost = play(env, inputs, **start)
    states, same_cost = play(gym.make(CUTTING, Q=3 * C.T @ C), inputs, **start)
    assert outputs == pytest.approx(states @ C.T)
    assert cost == pytest.approx(same_cost)
    window, past = env.unwrapped.task.split(env.unwrapped.latest_observation)
    assert window == pytest.approx(outputs[-51:])
    assert past[:, 0] == pytest.approx(inputs[-50:])


def test_named_outputs_keep_their_default_weights():
    task = gym.make("tddp/MixedTraffic-v0", outputs=["cav_speed", "driver1_headway"]).unwrapped.task
    assert np.diag(task.Q) == pytest.approx([10, 1])
    assert task.initial_gain is None


class KalmanRegulator:
    """A recursive filter and a regulator from SciPy's Riccati solver, on a model that shares no code with ours.

    The state is [x at each of the last samples; the inputs in flight]. Delays are whole steps, and a delayed state is
    the line between its samples.
    """

    def __init__(self, env):
        system, task, C, self.task = env.system, env.task, env.output_matrix, env.task
        n, dt, back, late = system.n_states, task.dt, round(system.tau / task.dt), round(system.input_delay / task.dt)
        cut = n * (back + 1)
        size = cut + late
        state, noise = np.split(np.eye(size + 1 + n), [size + 1])
        oldest, older = state[:n], state[n : 2 * n] if back else state[:n]
        start = np.vstack([state[cut - n : cut], oldest, (older - oldest) / dt, state[cut : cut + 1], noise])
        rate = np.zeros((len(start), len(start)))
        rate[:n], rate[n : 2 * n, 2 * n : 3 * n] = (
            np.hstack([system.A, system.Ad, 0 * system.A, system.B, np.eye(n)]),
            np.eye(n),
        )
        outputs = [C @ (expm(rate * time) @ start)[:n, : size + 1] for time in dt * (np.arange(20) + 0.5) / 20]
        weight = dt * (sum(y.T @ task.Q @ y for y in outputs) / 20 + block_diag(np.zeros((size, size)), task.R))
        step = np.vstack([state[n:cut], (expm(rate * dt) @ start)[:n], state[cut + 1 :]])
        self.A, self.B, noise_inputs = np.hsplit(step, [size, size + 1])
        self.H, noise = C @ state[cut - n : cut, :size], np.diag(env.sensor_noise**2)
        P = solve_discrete_are(self.A, self.B, weight[:size, :size], weight[size:, size:], s=weight[:size, size:])
        S = solve_discrete_are(self.A.T, self.H.T, noise_inputs * env.disturbance**2 / dt @ noise_inputs.T, noise)
        self.K = np.linalg.solve(
            weight[size:, size:] + self.B.T @ P @ self.B, weight[size:, :size] + self.B.T @ P @ self.A
        )
        self.L, self.estimate = S @ self.H.T @ np.linalg.inv(self.H @ S @ self.H.T + noise), np.zeros((1, size))

    def predict(self, observations, deterministic=True):
        latest = self.task.split(observations)[0][:, -1]
        estimate = self.estimate + (latest - self.estimate @ self.H.T) @ self.L.T
        u = np.clip(-estimate @ self.K.T, -self.task.max_input, self.task.max_input)
        self.estimate = estimate @ self.A.T + u @ self.B.T
        return u / self.task.max_input, None


SLOW_FILTER = {"system": DelaySystem(-0.1, B=1, input_delay=0.2), "outputs": [[1]], "R": 0.1, "episode_duration": 50}


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        (CUTTING, NOISY),
        ("tddp/Heater-v0", {}),
        (LINEAR, {**SLOW_FILTER, "process_noise": 0.1, "observation_noise": 1}),
    ],
)
def test_the_optimum_costs_what_an_independent_kalman_filter_and_regulator_do(env_id, keywords):
    env = gym.make(env_id, **keywords)
    assert abs(excess_cost(KalmanRegulator(env.unwrapped), env)) < 3e-3


def test_sensor_noise_stays_on_in_evaluation():
    agent = OptimalAgent(gym.make(CUTTING, **NOISY))
    noisy, quiet = (evaluate(agent, gym.make(CUTTING, **NOISY | {"observation_noise": s}), 10) for s in (5, 0.01))
    assert noisy.costs.mean() > 2 * quiet.costs.mean()


@pytest.mark.parametrize("keywords", [NOISY, {"outputs": "position"}])
def test_adp_comes_near_the_optimum_from_above(keywords):
    env = gym.make(CUTTING, **keywords)
    agent = ADPAgent(env, seed=0).learn()
    assert agent.report.good
    assert -1e-3 < excess_cost(agent, env) < 0.03


def test_either_id_has_the_same_optimum():
    assert excess_cost(OptimalAgent("tddp-rl/Distillation-v0"), "tddp/Distillation-v0", 5) == pytest.approx(0, abs=1e-6)


def test_a_window_too_short_for_the_filter_is_announced():
    with pytest.warns(TddpWarning, match="too short to hold the Kalman filter"):
        OptimalAgent(gym.make("tddp/Heater-v0", window=3))


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: gym.make(CUTTING, outputs=["place"]), "choose from position, velocity"),
        (lambda: gym.make(CUTTING, outputs=[[1, 0, 0]]), "matrix of 2 columns"),
        (lambda: gym.make(CUTTING, outputs=["position"], Q=[1, 2]), r"Q must have shape \(1, 1\)"),
        (lambda: gym.make("tddp/Heater-v0", outputs=["draught"]), "give Q for them"),
        (lambda: gym.make(CUTTING).set_wrapper_attr("outputs", ["position"]), "change the env's spaces"),
        (lambda: DiscreteADPAgent("tddp/Heater-v0").learn(), "needs the whole state"),
    ],
)
def test_bad_input_is_named(attempt, cause):
    with pytest.raises(TddpError, match=cause):
        attempt()
