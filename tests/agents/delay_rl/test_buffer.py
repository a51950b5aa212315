"""Samples from the buffer, against what the env did."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from agents.delay_rl import ADSAC, BPQL, DCAC
from tddp_gym import Lag
from tddp_gym.wrappers import Lagged, VectorLagged

LAGS = [
    {"action_lag": 0},
    {"action_lag": 3},
    {"action_lag": 1, "sensor_lag": 2, "rewards": "with_reading"},
    {"action_lag": [0.2, 0.3, 0.2], "sensor_lag": [0.5, 0.3, 0.2]},
    {"action_lag": Lag.per_episode([0, 0.5, 0, 0.5]), "stamps": False},
]
SMALL = {"policy_kwargs": {"net_arch": [4]}, "learning_starts": 10**6, "seed": 0}


class Diary(gym.Env):
    """Shows the step, the episode's name and the latest action, which is also the reward. It may terminate."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (3,)), gym.spaces.Box(-2, 2, (1,))

    def __init__(self, book):
        self.book = book

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.name, self.applied, self.length = len(self.book), [], self.np_random.integers(6, 16)
        self.book.append(self.applied)
        return np.float32([0, self.name, 0]), {}

    def step(self, action):
        self.applied.append(float(action[0]))
        is_last = len(self.applied) == self.length
        terminated = bool(is_last and self.name % 2)
        return (
            np.float32([len(self.applied), self.name, *action]),
            action[0],
            terminated,
            is_last and not terminated,
            {},
        )


class Outbox(gym.Wrapper):
    """Notes each observation that the agent met, with the action that it then sent."""

    def __init__(self, env, sent):
        super().__init__(env)
        self.sent = sent

    def reset(self, **keywords):
        self.seen, info = self.env.reset(**keywords)
        return self.seen, info

    def step(self, action):
        self.sent[float(action[0])] = self.seen
        self.seen, *rest = self.env.step(action)
        return self.seen, *rest


@pytest.mark.parametrize("lags", LAGS)
@pytest.mark.parametrize("steps", [1, 3])
def test_a_transition_joins_what_the_actor_saw_to_the_state_that_its_action_met(lags, steps):
    book, sent = [], {}
    envs = DummyVecEnv([lambda: Outbox(Lagged(Diary(book), **lags), sent)] * 3)
    model = BPQL("MlpPolicy", envs, buffer_size=240, **SMALL)
    # The buffer wraps around, and learning is stopped and started in several ways.
    model.learn(200).learn(100, lambda *_: model.num_timesteps < 230, reset_num_timesteps=False)
    model.learn(50, reset_num_timesteps=False).learn(50)
    batch = model.replay_buffer.transitions(300, steps, 0.5, None)
    for seen, (first, name, _), action, paid, discount, next_seen, (end, *rest) in zip(
        *(np.asarray(part) for part in batch[:2] + batch[3:]), strict=True
    ):
        applied, first, end = book[int(name)], int(first), int(end)
        assert (rest[0], applied[first]) == (name, pytest.approx(2 * action[0], abs=1e-6))
        assert np.array_equal(seen, sent[applied[first]])
        assert seen[0] <= first
        assert paid == pytest.approx(np.polyval(applied[first:end][::-1], 0.5), abs=1e-5)
        assert discount in (0.5 ** (end - first), 0 if name % 2 and end == len(applied) else None)
        if end < len(applied) - 1:
            arrivals = [step for step in range(first + steps, len(applied)) if applied[step] != applied[step - 1]]
            assert end == arrivals[0]
            assert np.array_equal(next_seen, sent[applied[end]])
    assert 0 < (batch.discounts == 0).float().mean() < 0.5


def test_an_auxiliary_state_is_an_earlier_state_and_the_actions_since():
    book = []
    envs = VectorLagged(gym.vector.SyncVectorEnv([lambda: Diary(book)] * 2), action_lag=1)
    batch = ADSAC("MlpPolicy", envs, auxiliary_delay=3, **SMALL).learn(200).replay_buffer.transitions(100, 1, 1, None)
    for (step, name, _), *auxiliary in zip(batch.true_states.astype(int), batch.states, batch.next_states, strict=True):
        for now, state in enumerate(auxiliary, step):
            assert state[:2].tolist() == [max(now - 3, 0), name]
            assert 2 * state[3:].numpy() == pytest.approx([0, 0, 0, *book[name]][now : now + 3], abs=1e-6)


@pytest.mark.parametrize("lags", LAGS[1:])
def test_dcac_turns_a_stored_fragment_into_what_the_env_would_have_done(lags):
    def run(actions):
        env = Lagged(gym.make("Pendulum-v1"), **lags | {"rewards": "with_reading"})
        env.reset(seed=0)
        return [env.step(2 * action)[:2] for action in actions]

    envs = VecNormalize(DummyVecEnv([lambda: Lagged(gym.make("Pendulum-v1"), **lags)]), norm_reward=False, clip_obs=1e9)
    model = DCAC("MlpPolicy", envs, **SMALL).learn(60)
    model.train(0)
    buffer = model.replay_buffer
    fragments, stored = buffer.fragments(25, envs), buffer.actions[:60, 0]
    with torch.no_grad():
        drawn, _, lasts = (part.numpy() for part in model._resampled(fragments))
    for member, length in enumerate(fragments.is_inside.sum(0).tolist()):
        first = np.flatnonzero(stored[:, 0] == fragments.actions[0, member].item())[0]
        steps = run([*stored[:first], *drawn[:length, member], np.float32([0.123])])[first:]
        assert [reward for _, reward in steps[:-1]] == pytest.approx(fragments.rewards[:length, member], abs=1e-4)
        if length:
            assert lasts[member] == pytest.approx(envs.normalize_obs(steps[-2][0]), abs=1e-3)
        # The fragment is the longest: the next reading has felt a new action.
        if first + length < 60 and length < model.layout.memory:
            assert not np.allclose(steps[-1][0][:3], buffer.next_observations[first + length, 0, :3], atol=1e-6)
    assert fragments.is_inside[0].float().mean() > 0.5
