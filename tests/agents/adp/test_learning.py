from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from support import CUTTING, NOISE, TRAFFIC, cutting_log, excess_on_own_histories, problem, relative

from agents import ADPAgent, DiscreteADPAgent, IdentifiedLQRAgent, excess_cost
from agents.common.interface.env_link import link_to
from agents.env_spec import EnvSpec
from agents.learning.exploration import collect
from tddp_gym import Task, TddpWarning, theory
from tddp_scripts.reproduction import experiments
from tddp_scripts.reproduction.errors import gain_errors
from tddp_scripts.studies.plants import GENERAL_DELAYS, UNSTABLE_SCALAR, large_plant, random_plant

PAPER = pytest.mark.parametrize("env_id", [CUTTING, TRAFFIC])
LEARNERS = pytest.mark.parametrize("kind", [ADPAgent, IdentifiedLQRAgent])


@PAPER
def test_2000_steps_reach_the_optimum(env_id):
    for seed in range(5):
        agent = ADPAgent(env_id, seed=seed).learn(2_000)
        assert (agent.num_timesteps, agent.data.steps, agent.report.good) == (2_000, 2_000, True)
        assert -1e-5 < excess_cost(agent, env_id, 20) < 1e-4


def test_the_iterates_are_those_of_model_based_policy_iteration():
    agent = ADPAgent(gym.make(CUTTING, dt=0.01), seed=0, degree=8).learn(6_000)
    exact, theta = theory.policy_iteration(*problem(CUTTING), agent.task.initial_gain), np.linspace(-1.2, -0.1, 5)
    assert len(agent.iterates) >= 5
    for ours, theirs in zip(agent.iterates, exact.iterates, strict=False):
        assert relative(ours.gain.K0, theirs.gain.K0) < 1e-3
        assert relative(ours.value.P0, theirs.value.P0) < 1e-3
    assert relative(agent.value.P1(theta), exact.value.P1(theta)) < 1e-2
    # P2 has a crease, which polynomials meet only in the mean.
    assert relative(agent.value.P2(theta, -0.5), exact.value.P2(theta, -0.5)) < 0.2
    assert agent.value(lambda t: [np.sin(4 * t), 0]) == pytest.approx(
        exact.value(lambda t: [np.sin(4 * t), 0]), rel=1e-2
    )
    assert agent.iterates[-1].weight_change < 1e-5 < agent.iterates[-2].weight_change


def test_gains_are_ten_times_as_accurate_as_the_papers():
    env = gym.make(TRAFFIC, dt=0.002)
    errors = gain_errors(ADPAgent(env, seed=0).learn(20_000).gain, env)
    assert errors[0] <= 8e-5
    assert errors[1] <= 1.37e-3


class BlackBox(gym.Env):
    """x' = 0.3x − x(t − 0.5) + u from a constant history, by small Euler steps. It has no model to read."""

    observation_space, action_space = gym.spaces.Box(-1e9, 1e9, (11,), np.float64), gym.spaces.Box(-1, 1, (1,))

    def __init__(self, size):
        self.size = size

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.past = [self.size * self.np_random.normal()] * 501
        return np.array(self.past[::50]), {}

    def step(self, action):
        for _ in range(50):
            self.past.append(self.past[-1] + 0.001 * (0.3 * self.past[-1] - self.past[-501] + 100 * float(action[0])))
        return np.array(self.past[-501::50]), 0.0, False, False, {}


@pytest.mark.parametrize("start", [1.0, 0.0])
def test_it_learns_on_an_env_with_no_model_and_no_reward(start):
    task = Task(n_states=1, n_inputs=1, dt=0.05, delay=0.5, Q=1, R=1, max_input=100)
    agent = ADPAgent(BlackBox(start), task=task, seed=0).learn(2_000)
    twin = EnvSpec("tddp/LinearDelay-v0", {"system": {"A": 0.3, "Ad": -1, "B": 1, "tau": 0.5}})
    assert excess_cost(agent, twin, 20) < 1e-4


@PAPER
@LEARNERS
def test_noise_is_noticed_and_costs_little(env_id, kind):
    agent = kind(gym.make_vec(env_id, 10, observation_noise=NOISE), seed=1).learn(10_000)
    assert agent.report.noise == pytest.approx([NOISE] * agent.task.n_states, rel=0.05)
    assert excess_cost(agent, env_id, 20) < 1e-3


def test_noise_on_finely_sampled_smooth_data():
    data = experiments.explore(experiments.CUTTING, 0, 50, observation_noise=NOISE)
    assert excess_cost(ADPAgent.from_data(data), experiments.CUTTING.env, 10) < 1e-3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:The controller is stable")
def test_a_noisy_log_under_a_smooth_input(seed):
    log = cutting_log(3000, seed)
    states = log[:, 1:3] + np.random.default_rng(seed).normal(0, 0.02, (3000, 2))
    agent = ADPAgent.from_data(states, log[:, 3], dt=0.05, delay=1.3, Q=100, R=1)
    assert excess_on_own_histories(agent) < 1e-3


@pytest.mark.parametrize("env", [EnvSpec(CUTTING), EnvSpec(TRAFFIC), UNSTABLE_SCALAR])
def test_no_initial_gain_is_needed_and_the_state_stays_bounded(env):
    agent = ADPAgent(env.make(), seed=0, initial_gain=None).learn(2_000)
    assert excess_cost(agent, env, 20) < 1e-4
    assert agent.iterates[0].discount > 0 == agent.iterates[-1].discount
    for run in agent.data.episodes:
        assert np.abs(run.states).max() < 40 * np.abs(run.states[: run.lead_in + 1]).max()


@LEARNERS
def test_a_fast_instability(kind):
    env = EnvSpec("tddp/LinearDelay-v0", {"system": {"A": 8, "Ad": 3, "B": 1, "tau": 0.6}})
    assert excess_cost(kind(env.make(), seed=0).learn(3_000), env, 20) < 2e-3


@PAPER
def test_a_destabilising_gain_is_noticed_and_left(env_id):
    bad = -gym.make(env_id).unwrapped.task.initial_gain
    with pytest.warns(TddpWarning, match="initial gain does not stabilise"):
        agent = ADPAgent(env_id, seed=0, initial_gain=bad).learn(2_000)
    assert excess_cost(agent, env_id, 20) < 1e-4


@PAPER
@pytest.mark.parametrize(("tau", "noise", "steps"), [(1.2, 0, 2_000), (0.637, 0, 2_000), (1.11, NOISE, 10_000)])
def test_an_unknown_delay_is_found(env_id, tau, noise, steps):
    env = EnvSpec(env_id, {"tau": tau, "window": 2.0, "observation_noise": noise})
    hidden = replace(env.make().unwrapped.task, delay=None)
    agent = ADPAgent(env.make_vec(5), task=hidden, seed=0, delay="estimate").learn(steps)
    assert agent.delay == pytest.approx(tau, abs=0.01)
    assert excess_cost(agent, env, 20) < 2e-3


def test_a_known_delay_shorter_than_the_window():
    env = EnvSpec(CUTTING, {"window": 3.0})
    assert excess_cost(ADPAgent(env.make(), seed=0).learn(2_000), env, 20) < 1e-4


@pytest.mark.parametrize("seed", [560, 887])
def test_directions_that_only_fresh_histories_load_keep_their_gain(seed):
    env = random_plant(seed).updated(window=2.0)
    assert excess_cost(ADPAgent(env.make_vec(4), seed=0).learn(10_000), env, 20) < 1e-4


@pytest.mark.parametrize("seed", range(200, 208))
def test_random_plants(seed):
    env = random_plant(seed)
    assert abs(excess_cost(ADPAgent(env.make_vec(4), seed=0).learn(10_000), env, 20)) < 2e-3


@LEARNERS
@pytest.mark.parametrize("name", GENERAL_DELAYS)
def test_general_delays(name, kind):
    env = GENERAL_DELAYS[name]
    assert abs(excess_cost(kind(env.make_vec(10), seed=0).learn(20_000), env, 20)) < 1e-3


@LEARNERS
@pytest.mark.parametrize(("a", "input_delay"), [(0.3, 3.0), (2.5, 1.0)])
def test_an_input_delay_longer_than_a_short_episode(kind, a, input_delay):
    plant = {"A": a, "Ad": 0, "B": 1, "tau": 0, "input_delay": input_delay}
    env = EnvSpec("tddp/LinearDelay-v0", {"system": plant, "episode_duration": 30, "max_input": 1e3})
    assert abs(excess_cost(kind(env.make(), seed=0).learn(5_000), env, 10)) < 1e-3


def test_drivers_with_their_own_delays():
    env = EnvSpec(TRAFFIC, {"n_drivers": 2, "tau": [1.2, 0.83], "alpha": [0.1, 0.3]})
    assert excess_cost(ADPAgent(env.make_vec(10), seed=0).learn(10_000), env, 20) < 1e-3


def test_a_string_that_amplifies_a_thousandfold():
    env = EnvSpec(TRAFFIC, {"n_drivers": 5})
    assert abs(excess_cost(ADPAgent(env.make_vec(4), seed=0).learn(20_000), env, 20)) < 1e-3


def test_thirty_states():
    env = large_plant(30, 0)
    assert abs(excess_cost(ADPAgent(env.make_vec(4), seed=0).learn(4_000), env, 10)) < 1e-3


def test_a_constant_offset_does_not_change_the_gain():
    log, posed = cutting_log(), {"dt": 0.05, "delay": 1.3, "Q": 100, "R": 1}
    plain, shifted = (ADPAgent.from_data(log[:, 1:3] + s, log[:, 3] - s, **posed) for s in (0, 1e4))
    assert relative(shifted.taps, plain.taps) < 1e-5


def test_identification_finds_the_plant():
    model, system = IdentifiedLQRAgent(CUTTING, seed=0).learn(200).model, problem(CUTTING)[0]
    assert relative(np.hstack([model.A, model.Ad, model.B]), np.hstack([system.A, system.Ad, system.B])) < 2e-3


def test_identification_between_samples_of_a_rough_history():
    env = random_plant(38)
    assert excess_cost(IdentifiedLQRAgent(env.make(), seed=38).learn(3_000), env) < 5e-4


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.filterwarnings("ignore:The controller is stable")
def test_discrete_adp_reaches_dlqr(smooth):
    env = EnvSpec(CUTTING, {"dt": 0.1})
    data = (
        experiments.explore(experiments.CUTTING, 0, 100, dt=0.1) if smooth else collect(link_to(env.make()), 2_000, 0)
    )
    assert excess_cost(DiscreteADPAgent.from_data(data, max_input=250), env, 20) < 3e-3


def test_too_many_states_are_refused_at_once():
    task = Task(n_states=72, n_inputs=1, dt=0.05, delay=1, Q=1, R=1, max_input=1)
    with pytest.raises(ValueError, match="504 coordinates; ADP's limit is 500"):
        ADPAgent(None, task=task)
