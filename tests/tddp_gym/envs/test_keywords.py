"""Keywords that change during a run, and keywords in stored specs."""

import json

import gymnasium as gym
import minari
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from support import CUTTING, CUTTING_NONLINEAR, LINEAR, TRAFFIC, TRAFFIC_NONLINEAR

from tddp_gym import DelaySystem, TddpError

RL_CUTTING = "tddp-rl/MetalCutting-v0"
OTHER = DelaySystem(-0.5, 0.2, 2, 1)


def rollout(env, steps=12):
    """Rewards, truncations and the last observation."""
    outcomes = [env.step(np.float32([0.4])) for _ in range(steps)]
    return [*(number for outcome in outcomes for number in outcome[1:4]), *outcomes[-1][0]]


def episode(env):
    env.reset(seed=5)
    return rollout(env)


@pytest.mark.parametrize(
    ("env_id", "name", "value", "equivalent"),
    [
        *((CUTTING, name, value, None) for name, value in [("mass", 20), ("Q", [1, 2]), ("R", 3), ("max_input", 9)]),
        *((CUTTING, name, 0.2, None) for name in ("observation_noise", "process_noise")),
        (CUTTING, "variation", {"mass": 0.2}, None),
        (CUTTING, "episode_duration", 0.3, None),
        (CUTTING, "tau", 0.5, {"tau": 0.5, "window": 1.3}),
        (CUTTING_NONLINEAR, "feed", 1.0, None),
        (TRAFFIC, "lead_speed", [[0, 1], [1, 2]], None),
        (TRAFFIC_NONLINEAR, "cruise_speed", 5, None),
        (TRAFFIC_NONLINEAR, "acceleration_limits", (-0.1, 0.1), None),
        (LINEAR, "system", OTHER, None),
        (LINEAR, "A", -3, {"system": DelaySystem(-3, -1, 1, 1)}),
        (RL_CUTTING, "episode_duration", 0.3, None),
        (RL_CUTTING, "Q", 1, {"Q": 1, "units": {"cost": 1300}}),
    ],
)
def test_a_keyword_takes_effect_at_the_next_reset(env_id, name, value, equivalent):
    env, before = gym.make(env_id), episode(gym.make(env_id))
    env.reset(seed=5)
    env.set_wrapper_attr(name, value)
    assert rollout(env) == before
    after = episode(env)
    assert after != before
    assert after == episode(gym.make(env_id, **equivalent or {name: value}))
    assert after == episode(gym.make(EnvSpec.from_json(env.unwrapped.spec.to_json())))


def test_changes_add_up_and_keep_the_random_stream():
    env, fixed = gym.make(CUTTING, variation={"mass": 0.1}), gym.make(CUTTING, variation={"mass": 0.1}, mass=20, R=2)
    for each in (env, fixed):
        each.action_space.seed(0)
        each.reset(seed=0)
    env.set_wrapper_attr("mass", 20)
    env.unwrapped.R = 2
    assert env.get_wrapper_attr("mass") == 20
    assert np.array_equal(env.reset()[0], fixed.reset()[0])
    assert (env.unwrapped.system, env.unwrapped.task) == (fixed.unwrapped.system, fixed.unwrapped.task)
    assert env.action_space.sample() == fixed.action_space.sample()


@pytest.mark.parametrize(
    ("env_id", "name", "value", "cause"),
    [
        *((CUTTING, *change, "spaces") for change in [("dt", 0.1), ("dt", 0.01), ("tau", 2), ("window", 3)]),
        (RL_CUTTING, "dt", 0.1, "spaces"),
        (TRAFFIC, "n_drivers", 2, "spaces"),
        (LINEAR, "input_delay", 0.1, "spaces"),
        (CUTTING, "mass", -1, "mass must be positive"),
        (CUTTING, "system", OTHER, "no keyword"),
        (RL_CUTTING, "task", None, "no keyword"),
        (RL_CUTTING, "units", {"cost": 1}, "fixed"),
    ],
)
def test_a_refused_change_leaves_the_env_as_it_was(env_id, name, value, cause):
    env = gym.make(env_id)
    before = episode(env)
    with pytest.raises(TddpError, match=cause):
        env.set_wrapper_attr(name, value)
    assert episode(env) == before


def test_a_delay_can_grow_up_to_the_window():
    env = gym.make(CUTTING)
    for tau in (0.5, 1.2):
        env.set_wrapper_attr("tau", tau)
        env.reset()
    assert env.unwrapped.system.tau == 1.2
    with pytest.raises(TddpError, match="window as long"):
        env.set_wrapper_attr("tau", 1.4)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("env_id", [CUTTING, RL_CUTTING])
def test_set_attr_on_a_batch_equals_gymnasiums_loop(env_id, mode):
    keywords = {"episode_duration": 0.25, "process_noise": 5, "observation_noise": 1}
    batched = gym.make_vec(env_id, 3, autoreset_mode=mode, **keywords)
    looped = gym.make_vec(env_id, 3, "sync", vector_kwargs={"autoreset_mode": mode}, **keywords)
    changes = {2: ("episode_duration", [0.25, 0.4, 0.15]), 9: ("mass", 20), 11: ("max_input", (1, 1, 9)), 30: ("R", 4)}
    changes[20] = "variation", [0, {"damping": 0.2}, {"stiffness": 0.2}]
    for envs in (batched, looped):
        envs.reset(seed=0)
    for step, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (45, 3, 1))):
        for envs in (batched, looped) if step in changes else ():
            envs.set_attr(*changes[step])
        ours, theirs = batched.step(actions), looped.step(actions)
        assert np.column_stack(ours[:4]) == pytest.approx(np.column_stack(theirs[:4]))
        assert ours[4].keys() == theirs[4].keys()
        for name in ("mass", "max_input", "task", "elapsed_steps"):
            assert batched.get_attr(name) == looped.get_attr(name)


def test_a_batch_refuses_for_all_copies_or_none():
    envs = gym.make_vec(CUTTING, 2)
    for *change, cause in (
        ("tau", [1, 2], "spaces"),
        ("tau", [1], "2 entries"),
    ):
        with pytest.raises(TddpError, match=cause):
            envs.set_attr(*change)
    assert envs.call("tau") == (1.3, 1.3)


@pytest.mark.parametrize("variation", [0, 0.1])
def test_a_vector_spec_goes_to_json(variation):
    envs = gym.make_vec(LINEAR, 2, system=OTHER, variation=variation, autoreset_mode=AutoresetMode.SAME_STEP)
    again = gym.make_vec(EnvSpec.from_json(envs.spec.to_json()))
    assert np.array_equal(again.reset(seed=0)[0], envs.reset(seed=0)[0])


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [(TRAFFIC_NONLINEAR, {"Q": np.eye(4), "alpha": np.float32(0.25)}), ("tddp-rl/LinearDelay-v0", {"system": OTHER})],
)
def test_minari_records_the_infos_and_recovers_the_env(env_id, keywords, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gym.make(env_id, **keywords), record_infos=True)
    recorded = episode(env)
    about = dict.fromkeys(("algorithm_name", "author", "code_permalink", "description"), "test")
    dataset = env.create_dataset("plant/test-v0", eval_env=gym.make(env_id), author_email="a@example.org", **about)
    assert dataset[0].infos["diverged"].tolist() == [False] * 13
    assert episode(dataset.recover_environment()) == recorded
    assert json.loads(dataset.env_spec.to_json())["kwargs"].keys() == keywords.keys()
