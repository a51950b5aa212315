"""SB3's own callbacks, and the kinds that its documentation teaches users to write."""

import inspect

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.figure import Figure
from stable_baselines3.common import callbacks, logger
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from support import CUTTING, linear_env
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from agents import ADPAgent, IdentifiedLQRAgent
from agents.common.interface.logger import read_scalars
from tddp_gym import TddpWarning
from tddp_gym.errors import LearningError


def quick(env=None, **keywords):
    return IdentifiedLQRAgent(env or linear_env(-1, 0.5, 1, 0.2), seed=0, **keywords)


@pytest.mark.parametrize("copies", [1, 3])
def test_stop_training_on_max_episodes_counts_early_resets(copies):
    agent = quick(gym.make_vec(CUTTING, copies)).learn(5_000, callbacks.StopTrainingOnMaxEpisodes(12))
    assert len(agent.data.episodes) == 12 * copies
    assert agent.report.good


def test_a_stop_that_comes_too_soon_is_named():
    with pytest.raises(LearningError, match="A callback stopped learning after 1 steps"):
        quick().learn(500, lambda *_: False)


def test_callbacks_see_episodes_as_a_monitor_reports_them():
    rewards, episodes = [], []

    def watch(variables, _):
        rewards.append(variables["rewards"][0])
        if variables["dones"][0]:
            episodes.append(variables["infos"][0]["episode"])
            assert (episodes[-1]["r"], episodes[-1]["l"]) == (pytest.approx(sum(rewards)), len(rewards))
            rewards.clear()
        variables["new_obs"][:] = variables["actions"][:] = 0

    agent = quick().learn(200, watch)
    assert list(agent.ep_info_buffer) == episodes != []
    assert np.array_equal(agent.taps, quick().learn(200).taps)


def test_log_every_n_timesteps_and_log_interval(tmp_path):
    agent = quick(tensorboard_log=tmp_path)
    agent.learn(200, callbacks.LogEveryNTimesteps(50), log_interval=None, tb_log_name="steps")
    assert [step for step, _ in read_scalars(tmp_path / "steps_1")["time/fps"]] == [50, 100, 150, 200]
    agent.learn(100, log_interval=3, tb_log_name="episodes", reset_num_timesteps=True)
    assert [step for step, _ in read_scalars(tmp_path / "episodes_1")["time/fps"]] == [30, 60, 90]


def test_the_progress_bar_callback_counts_each_call(monkeypatch):
    class Bar:
        def __init__(self, total):
            self.total, self.n, self.refresh, self.close = total, 0, int, int

        def update(self, steps):
            self.n += steps

    monkeypatch.setattr(callbacks, "tqdm", Bar)
    agent, callback = quick(), callbacks.ProgressBarCallback()
    for steps, anew in ((300, False), (100, False), (50, True)):
        agent.learn(steps, callback, reset_num_timesteps=anew)
        assert callback.pbar.n == callback.pbar.total == steps
    assert (agent.num_timesteps, agent.data.steps) == (50, 450)
    assert len({run.states[0, 0] for run in agent.data.episodes}) == len(agent.data.episodes)


class Recorder(callbacks.BaseCallback):
    def _on_step(self):
        self.logger.record_mean("mine/step", self.num_timesteps)
        return True

    def _on_training_end(self):
        self.logger.record("mine/taps", self.model.taps)
        self.logger.record("mine/status", self.model.report.status)
        self.logger.record("mine/plot", logger.Figure(Figure((1, 1)), close=True), exclude=("stdout", "log"))
        self.logger.record("mine/hidden", 1.0, exclude="tensorboard")
        self.logger.record("hparams", logger.HParam({"degree": 3}, {"mine/step": 0}), exclude=("stdout", "log"))
        self.logger.dump(self.num_timesteps)
        assert isinstance(self.logger.output_formats[0], logger.TensorBoardOutputFormat)


def test_whatever_sb3_can_record_reaches_tensorboard(tmp_path):
    agent = quick(tensorboard_log=tmp_path).learn(200, Recorder(), log_interval=None)
    events = EventAccumulator(agent.logger.dir).Reload()
    assert [event.value for event in events.Scalars("mine/step")] == [100.5]
    assert events.Histograms("mine/taps")[0].histogram_value.sum == pytest.approx(agent.taps.sum())
    assert events.Tensors("mine/status/text_summary")[0].tensor_proto.string_val == [b"good"]
    assert events.Tags()["images"] == ["mine/plot"]
    assert "mine/hidden" not in events.Tags()["scalars"]


def test_reading_a_property_never_starts_a_fit(monkeypatch):
    agent, fits = ADPAgent(CUTTING, seed=0), []
    fit = ADPAgent._fit
    monkeypatch.setattr(ADPAgent, "_fit", lambda *arguments: fits.append(agent.num_timesteps) or fit(*arguments))
    agent.learn(1_000, lambda *_: agent.num_timesteps % 100 or inspect.getmembers(agent))
    # The first fit gives the controller that the last steps try.
    assert fits == [900, 1_000]


def test_a_preview_is_what_stopping_there_would_give(tmp_path):
    agent, observation = quick(), np.ones(5)

    def look(*_):
        if agent.num_timesteps == 150:
            agent.save(tmp_path / "midway")
            seen.append(agent.predict(observation)[0])

    seen = []
    agent.learn(300, look)
    stopped = quick().learn(300, lambda variables, _: variables["self"].num_timesteps < 150)
    assert seen == [stopped.predict(observation)[0]]
    assert np.array_equal(IdentifiedLQRAgent.load(tmp_path / "midway").taps, stopped.taps)


def test_a_preview_whose_fit_fails_keeps_the_last_confirmed_controller(monkeypatch, tmp_path):
    agent, seen = quick(), {}

    def look(*_):
        if (steps := agent.num_timesteps) in (100, 150, 200):
            with monkeypatch.context() as patch:
                if steps == 150:
                    patch.setattr(agent._method, "from_states", lambda *_: np.linalg.inv(np.zeros((1, 1))))
                seen[steps] = IdentifiedLQRAgent.load(agent.save(tmp_path / "midway"))

    agent.learn(300, look)
    assert [saved.report.status for saved in seen.values()] == ["good", "failed", "good"]
    assert [saved.data.steps for saved in seen.values()] == [100, 150, 200]
    assert np.array_equal(seen[150].taps, seen[100].taps)
    assert seen[150].model == seen[100].model != seen[200].model


def test_a_preview_does_not_outlive_a_failure(monkeypatch):
    agent = quick()

    def evaluate_then_spoil(*_):
        if agent.num_timesteps == 200:
            assert agent.preview().report.good
            monkeypatch.setattr(agent._method, "from_states", lambda *_: np.linalg.inv(np.zeros((1, 1))))

    with pytest.raises(LearningError, match="degenerate"):
        agent.learn(300, evaluate_then_spoil)
    assert (agent.model, agent.taps.any()) == (None, False)


def test_evaluating_on_the_training_env_is_survived_and_named():
    env = make_vec_env(CUTTING, 1, env_kwargs={"episode_duration": 2})
    with pytest.warns(TddpWarning, match="an env of its own"):
        agent = quick(env).learn(500, callbacks.EvalCallback(env, eval_freq=203, n_eval_episodes=1, verbose=0))
    assert agent.report.good


def test_an_interrupted_learner_keeps_what_it_has_learned():
    def interrupt(variables, _):
        if variables["self"].num_timesteps == 200:
            raise KeyboardInterrupt

    agent = quick()
    with pytest.raises(KeyboardInterrupt):
        agent.learn(1_000, interrupt)
    assert (agent.report.good, agent.report.steps) == (True, 200)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_get_env_serves_evaluate_policy_on_any_vector_env(mode):
    agent = quick(gym.make_vec(CUTTING, 2, autoreset_mode=mode, episode_duration=0.5))
    theirs = make_vec_env(CUTTING, 2, seed=5, env_kwargs={"episode_duration": 0.5})
    agent.env.seed(5)
    assert evaluate_policy(agent, agent.get_env(), 6) == pytest.approx(evaluate_policy(agent, theirs, 6), rel=1e-5)
