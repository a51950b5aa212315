import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback, StopTrainingOnRewardThreshold
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv
from support import CUTTING, episode_cost, linear_env

from agents import ADPAgent, OptimalAgent, excess_cost
from agents.baselines.vec_env import SB3VecEnv
from agents.common.interface.logger import read_scalars
from tddp_gym import TddpError

# Episodes end before the explorer would end them, so that every kind of autoreset takes place.
BRIEF = {"episode_duration": 0.4}
ENVS = {
    "wrapped": lambda: Monitor(wrappers.RecordEpisodeStatistics(gym.make(CUTTING, **BRIEF))),
    "float32": lambda: wrappers.TransformObservation(gym.make(CUTTING), np.float32, gym.spaces.Box(-1e9, 1e9, (54,))),
    "native": lambda: gym.make_vec(CUTTING, 4, **BRIEF),
    "same step": lambda: gym.make_vec(CUTTING, 4, autoreset_mode="SameStep", **BRIEF),
    "sync": lambda: wrappers.vector.RecordEpisodeStatistics(gym.make_vec(CUTTING, 4, "sync", **BRIEF)),
    "async": lambda: gym.make_vec(f"tddp_gym:{CUTTING}", 2, "async", vector_kwargs={"context": "spawn"}, **BRIEF),
    "dummy": lambda: make_vec_env(CUTTING, 4, env_kwargs=BRIEF),
    "subprocess": lambda: make_vec_env(f"tddp_gym:{CUTTING}", 1, env_kwargs=BRIEF, vec_env_cls=SubprocVecEnv),
    "adapter": lambda: SB3VecEnv(gym.make_vec(CUTTING, 4, autoreset_mode="SameStep", **BRIEF)),
}


@pytest.fixture(scope="module")
def agent():
    return ADPAgent(CUTTING, seed=0).learn(1_000)


@pytest.mark.parametrize("kind", ENVS)
def test_every_kind_of_env(kind):
    env = ENVS[kind]()
    learner = ADPAgent(env, seed=0).learn(1_200)
    env.close()
    assert learner.num_timesteps == learner.data.steps == 1_200
    assert learner.data.signal_names == ("position", "velocity", "force")
    assert excess_cost(learner, CUTTING, 10) < 1e-3


def test_a_seed_fixes_the_result_and_a_second_call_adds_data(agent):
    twin = ADPAgent(CUTTING, seed=0).learn(1_000)
    assert np.array_equal(twin.taps, agent.taps)
    twin.learn(30)
    assert twin.num_timesteps == twin.data.steps == 1_030
    assert len({run.states[0, 0] for run in twin.data.episodes}) == len(twin.data.episodes)


def test_predict_and_control_agree_on_any_batch(agent):
    windows = np.random.default_rng(0).normal(0, 20, (3, 5, 27, 2))
    inputs = agent.control(windows)
    actions, state = agent.predict(windows.reshape(15, 54), deterministic=True)
    assert (inputs.shape, actions.dtype, state) == ((3, 5, 1), np.float32, None)
    assert np.abs(inputs).max() > 250
    assert actions == pytest.approx(np.clip(inputs / 250, -1, 1).reshape(15, 1), abs=1e-6)
    assert agent.predict(windows[0, 0].ravel())[0] == pytest.approx(actions[0])


def test_the_exported_taps_are_the_controller(tmp_path):
    optimum = OptimalAgent(linear_env([[0, 1], [-4, 0]], np.eye(2) / 3, np.eye(2), 0.2, 0.33))
    optimum.export_taps(tmp_path / "taps.csv", ["p", "v", "=f", "g"])
    table, random = np.loadtxt(tmp_path / "taps.csv", delimiter=",", skiprows=1), np.random.default_rng(0)
    newest_first = random.standard_normal((len(table), 4))
    by_hand = np.einsum("lus,ls->u", table[:, 2:].reshape(-1, 2, 4), newest_first)
    assert by_hand == pytest.approx(optimum.control(newest_first[4::-1, :2], newest_first[7:0:-1, 2:]))
    assert (tmp_path / "taps.csv").read_text().startswith("lag_steps,lag_seconds,'=f_per_p,")


def test_evaluate_policy_gives_minus_the_cost(agent):
    env = make_vec_env(CUTTING, 1, seed=3)
    expected = episode_cost(gym.make(CUTTING), lambda observation: agent.predict(observation)[0], seed=3)
    assert evaluate_policy(agent, env, 1)[0] == pytest.approx(-expected, rel=1e-6)


def test_sb3_callbacks_see_the_controller_improve_and_change_nothing(agent, tmp_path):
    scoring = EvalCallback(
        make_vec_env(CUTTING, 1), eval_freq=50, n_eval_episodes=1, best_model_save_path=tmp_path, verbose=0
    )
    watched = ADPAgent(Monitor(gym.make(CUTTING)), seed=0, tensorboard_log=tmp_path)
    watched.learn(1_000, callback=[scoring, CheckpointCallback(25, tmp_path)], progress_bar=True)
    assert np.array_equal(watched.taps, agent.taps)
    first, middle = (ADPAgent.load(tmp_path / f"rl_model_{steps}_steps.zip") for steps in (25, 500))
    assert excess_cost(first, CUTTING, 10) > 0.3
    assert excess_cost(middle, CUTTING, 10) < 1e-3
    assert ADPAgent.load(tmp_path / "best_model").num_timesteps % 50 == 0
    assert [step for step, _ in read_scalars(tmp_path / "ADP_1")["eval/mean_reward"]] == list(range(50, 1_001, 50))


def test_a_callback_can_stop_learning():
    stop = StopTrainingOnRewardThreshold(-np.inf)
    scoring = EvalCallback(make_vec_env(CUTTING, 1), stop, eval_freq=600, n_eval_episodes=1, verbose=0)
    stopped = ADPAgent(make_vec_env(CUTTING, 1), seed=0).learn(5_000, callback=scoring)
    assert (stopped.num_timesteps, stopped.report.good) == (600, True)


def test_tensorboard_tags_overlay_sb3s(tmp_path):
    PPO("MlpPolicy", CUTTING, n_steps=256, n_epochs=1, tensorboard_log=str(tmp_path)).learn(256).logger.close()
    learner = ADPAgent(CUTTING, seed=0, tensorboard_log=tmp_path).learn(1_000)
    ours, theirs = read_scalars(tmp_path / "ADP_1"), read_scalars(tmp_path / "PPO_1")
    assert {"rollout/ep_rew_mean", "rollout/ep_len_mean", "time/fps"} <= set(ours) & set(theirs)
    assert ours["rollout/ep_rew_mean"][-1][0] == 1_000
    assert [cost for _, cost in ours["policy_iteration/cost"]] == pytest.approx([i.cost for i in learner.iterates])
    assert {f"policy_iteration/{name}" for name in ("weight_change", "residual", "condition")} <= set(ours)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda _: ADPAgent("tddp/MetalCuting-v0"), "Did you mean tddp/MetalCutting-v0"),
        (lambda _: ADPAgent("Pendulum-v1"), "task="),
        (lambda _: ADPAgent(CUTTING, delay=2.0), "window at least as long"),
        (lambda _: ADPAgent(CUTTING, delay="guess"), '"estimate"'),
        (lambda _: ADPAgent(CUTTING, initial_gain=[1, np.nan]), "initial_gain contains NaN"),
        (lambda _: ADPAgent(CUTTING).learn(-5), "total_timesteps"),
        (lambda _: ADPAgent("CnnPolicy", CUTTING), 'give "MlpPolicy"'),
        (lambda _: ADPAgent("MlpPolicy"), "Give one env"),
        (lambda _: OptimalAgent("MlpPolicy", CUTTING, gamma=0.99), "no keyword 'gamma'"),
        (lambda _: ADPAgent(CUTTING).learn(500, log_interval=0), "log_interval"),
        (lambda _: ADPAgent(CUTTING).learn(500, callback=CheckpointCallback), "not its class"),
        (lambda agent: agent.set_env("tddp/MixedTraffic-v0"), "n_states = 2"),
        (lambda agent: agent.predict(np.zeros(50)), "54 entries"),
        (lambda agent: agent.predict(np.full(54, np.nan)), "NaN"),
        (lambda agent: agent.control(np.zeros((2, 27))), r"\(..., 27, 2\)"),
    ],
)
def test_bad_input_is_named(agent, attempt, cause):
    with pytest.raises(TddpError, match=cause):
        attempt(agent)
