"""Data sets that were recorded under wrappers."""

import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium import wrappers
from minari.data_collector import EpisodeBuffer
from support import CUTTING, relative

from agents import ADPAgent, excess_cost
from agents.data import load_data
from tddp_gym import TddpError, TddpWarning

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:minari", "ignore:.*precision lowered")
ACTIONS = np.random.default_rng(0).uniform(-0.3, 0.3, (20, 20, 1)).astype(np.float32)
TASK = gym.make(CUTTING).unwrapped.task


@pytest.fixture
def record(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def record(wrap, outer_action=lambda action: action, episodes=2):
        # As Minari's DataCollector does it, which would need JAX.
        env, buffers = wrap(gym.make(CUTTING, process_noise=0.01)), []
        for seed, actions in enumerate(outer_action(ACTIONS[:episodes])):
            first = env.reset(seed=seed)[0]
            observations, *rest, _ = map(list, zip(*map(env.step, actions), strict=True))
            fields = dict(zip(("rewards", "terminations", "truncations"), rest, strict=True))
            buffers.append(
                EpisodeBuffer(seed=seed, observations=np.array([first, *observations]), actions=actions, **fields)
            )
        spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
        return minari.create_dataset_from_buffers(f"set{len(list(tmp_path.glob('set*')))}-v0", buffers, env, **spaces)

    return record


def table(data):
    return np.vstack([np.hstack([run.states, run.inputs]) for run in data.episodes])


@pytest.mark.parametrize(
    ("wrap", "outer_action"),
    [
        (lambda env: wrappers.RescaleAction(env, -2.0, 2.0), lambda action: 2 * action),
        (lambda env: wrappers.RescaleAction(env, 0.0, 1.0), lambda action: (action + 1) / 2),
        (lambda env: wrappers.ClipAction(wrappers.RescaleAction(env, 0.0, 1.0)), lambda action: (action + 1) / 2),
        (lambda env: wrappers.RescaleObservation(env, -1.0, 1.0), np.copy),
        (lambda env: wrappers.RescaleObservation(env, 0.0, 1.0), np.copy),
        (lambda env: wrappers.RescaleObservation(wrappers.RescaleObservation(env, -1.0, 1.0), -5e11, 5e11), np.copy),
    ],
)
def test_rescaling_is_undone(record, wrap, outer_action):
    plain, rescaled = record(lambda env: env), record(wrap, outer_action)
    with pytest.warns(TddpWarning, match="scaled back"):
        assert relative(table(load_data(rescaled)), table(load_data(plain))) < 1e-5


def test_the_controller_from_rescaled_data_is_the_optimum(record):
    def wrap(env):
        return wrappers.RescaleAction(wrappers.RescaleObservation(env, -1.0, 1.0), -2.0, 2.0)

    dataset = record(wrap, episodes=20)
    with pytest.warns(TddpWarning, match="actions and observations were rescaled"):
        agent = ADPAgent.from_data(dataset)
    assert excess_cost(agent, CUTTING, 10) < 1e-3


def test_harmless_wrappers_pass_in_silence(record):
    wrapped = record(lambda env: wrappers.NormalizeReward(wrappers.ClipAction(wrappers.RecordEpisodeStatistics(env))))
    assert np.array_equal(table(load_data(wrapped)), table(load_data(record(lambda env: env))))


class Halved(gym.ObservationWrapper):
    def observation(self, observation):
        return observation / 2


class Weakened(gym.ActionWrapper):
    def action(self, action):
        return 0.9 * action


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (Halved, r"wrappers \(Halved\)"),
        (Weakened, r"wrappers \(Weakened\)"),
        (lambda env: wrappers.RescaleObservation(env, 1000.0, 1001.0), "digits are lost"),
    ],
)
def test_a_change_that_cannot_be_undone_is_refused(record, wrap, cause):
    dataset = record(wrap)
    with pytest.raises(TddpError, match=cause):
        load_data(dataset)


def test_without_a_spec_the_rewards_give_a_change_of_units_away(record):
    def anonymous(env):
        env.unwrapped.spec = None
        return env.unwrapped

    load_data(record(anonymous), task=TASK)
    halved = record(lambda env: Halved(anonymous(env)))
    with pytest.warns(TddpWarning, match="rewards differ"):
        load_data(halved, task=TASK)
