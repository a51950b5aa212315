"""Random lags, against messages that are simulated one by one."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_env_sb3
from support import CUTTING, LAGS, LINEAR, NETWORK_LAGS, PLANTS, STICK, play

from agents import OptimalAgent, excess_cost
from agents.evaluation import optimal_score
from tddp_gym import DelaySystem, Lag, TddpError, TddpWarning
from tddp_gym.wrappers import Lagged

TWO_INPUTS = {"system": DelaySystem(-np.eye(2), 0.3 * np.eye(2), [[1, 0.5], [0, 1]], 0.2, 0.12)}


def newest_ages(chances, steps, random):
    """Each message draws its own lag, and the receiver keeps the newest."""
    lags = random.choice([*range(len(chances)), steps], steps, p=[*chances, max(1 - sum(chances), 0)])
    newest = np.zeros(2 * steps, dtype=int)
    np.maximum.at(newest, np.arange(steps) + lags, np.arange(steps))
    return np.arange(steps) - np.maximum.accumulate(newest)[:steps]


@pytest.mark.parametrize("seed", range(3))
def test_ages_follow_each_other_as_those_of_single_messages_do(seed):
    random = np.random.default_rng(seed)
    chances = (random.dirichlet(np.ones(5)) * [seed % 2, 1, 1, 1, 0 if seed else 1])[: 4 if seed else 5].tolist()
    truth = newest_ages(chances, 200_000, random)[50:]
    for keyword, field in (("action_lag", "held_age"), ("sensor_lag", "age")):
        envs = gym.make_vec(LINEAR, 200, episode_duration=20, action_memory=60, **{keyword: chances})
        envs.reset(seed=seed)
        ages = np.array([getattr(envs.task.messages(envs.step(np.zeros(200))[0]), field) for _ in range(300)])[50:]
        ours, theirs = (
            np.histogram2d(run[:-1].ravel(), run[1:].ravel(), [range(9)] * 2)[0] / run[1:].size for run in (ages, truth)
        )
        assert ours == pytest.approx(theirs, abs=0.01)


@pytest.mark.parametrize(("env_id", "keywords"), [*((name, {}) for name in PLANTS), (LINEAR, TWO_INPUTS)])
def test_the_plant_runs_as_without_lags_under_the_actions_that_it_holds(env_id, keywords):
    """The sensor's lag has its own random numbers, so a twin without it tells every held action."""
    lagged, prompt, plain = (
        gym.make(env_id, **keywords, action_lag=action, sensor_lag=sensor)
        for action, sensor in ((LAGS["action_lag"], LAGS["sensor_lag"]), (LAGS["action_lag"], [1]), ([1], [1]))
    )
    task, limit = lagged.unwrapped.task, lagged.unwrapped.task.max_input
    (seen, info), readings, _ = lagged.reset(seed=1), [plain.reset(seed=1)[0]], prompt.reset(seed=1)
    assert np.array_equal(seen, np.pad(readings[0], (0, len(seen) - len(readings[0]))))
    assert np.array_equal(info["undelayed"], readings[0])
    sent, held = np.zeros((task.action_memory + 1, task.n_inputs)), [(0, 0)]
    for action in np.random.default_rng(0).uniform(-0.1, 0.1, (110, task.n_inputs)):
        seen, reward, _, _, info = lagged.step(action)
        now, sent = prompt.unwrapped.task.messages(prompt.step(action)[0]), np.vstack([sent, limit * action])
        assert now.held_age > now.sent.shape[0] or np.array_equal(now.held, sent[-1 - now.held_age])
        reading, expected, *_ = plain.step(now.held / limit)
        readings.append(reading)
        held.append((now.held_age, now.held))
        messages = task.messages(seen)
        assert (reward, *info["undelayed"]) == pytest.approx((expected, *reading), rel=1e-8, abs=1e-14)
        assert seen[: task.undelayed_size] == pytest.approx(readings[-1 - messages.age], rel=1e-8, abs=1e-14)
        assert np.array_equal(messages.sent, sent[-task.action_memory :])
        assert (messages.held == held[-1 - messages.age][1]).all()
        assert min(messages.held_age, now.sent.shape[0] + 1) == held[-1 - messages.age][0]


def test_a_fixed_lag_is_a_longer_input_delay():
    inputs = np.random.default_rng(0).uniform(-1, 1, 80)
    lagged, late = (
        play(gym.make(STICK, **keywords), inputs, seed=0)[0] for keywords in ({"action_lag": 3}, {"input_delay": 0.26})
    )
    assert lagged == pytest.approx(late, rel=1e-8)


@pytest.mark.parametrize("env_id", [CUTTING, "tddp-rl/Heater-v0", "tddp-rl/LinearDelay-v1", "tddp-rl/Milling-v1"])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_batch_equals_single_envs_and_both_checkers_pass(env_id, mode):
    keywords = {**LAGS, "episode_duration": 45 * gym.make(env_id).unwrapped.task.dt}
    check_env(gym.make(env_id, **keywords).unwrapped, skip_render_check=True)
    check_env_sb3(gym.make(env_id, **keywords))
    native = gym.make_vec(env_id, 3, autoreset_mode=mode, **keywords)
    looped = gym.make_vec(env_id, 3, "sync", vector_kwargs={"autoreset_mode": mode}, **keywords)
    assert native.reset(seed=2)[1]["undelayed"] == pytest.approx(looped.reset(seed=2)[1]["undelayed"])
    for step, actions in enumerate(np.random.default_rng(0).uniform(-1, 1, (150, 3, 1))):
        for envs in (native, looped) if step == 60 else ():
            envs.set_attr("action_lag", [0, 2, [0.5]])
        ours, theirs = native.step(actions), looped.step(actions)
        assert np.column_stack(ours[:4]) == pytest.approx(np.column_stack(theirs[:4]), rel=1e-5, abs=1e-6)
        assert ours[4]["undelayed"] == pytest.approx(theirs[4]["undelayed"], rel=1e-5, abs=1e-6)
        assert ours[4].keys() == theirs[4].keys()


@pytest.mark.parametrize("copies", [1, 2])
def test_a_plant_that_diverges_stays_within_its_space(copies):
    envs = gym.make_vec(LINEAR, copies, system=DelaySystem(30.0, B=1.0), **LAGS)
    envs.reset(seed=0)
    steps = [envs.step(np.zeros((copies, 1))) for _ in range(60)]
    assert any(info["diverged"].any() for *_, info in steps)
    assert all(seen in envs.observation_space and np.abs(info["undelayed"]).max() <= 1e12 for seen, *_, info in steps)


@pytest.mark.parametrize(
    ("env_id", "made", "name", "value"),
    [
        (CUTTING, LAGS, "action_lag", 0),
        (CUTTING, LAGS, "sensor_lag", [0.1, 0.9]),
        (CUTTING, {"action_memory": 4}, "sensor_lag", 4),
        (CUTTING, {}, "tau", 0.5),
        (STICK, {}, "input_delay", 0.105),
        (STICK, {}, "input_delay", 0),
        (STICK, {"input_window": 0.3}, "input_delay", 0.28),
        ("tddp/LoadFrequency-v0", {}, "input_delay", 0.4),
        ("tddp/PendulumSwingUp-v0", {}, "input_delay", 0.08),
    ],
)
def test_lags_and_delays_change_within_the_same_spaces(env_id, made, name, value):
    env, fresh = gym.make(env_id, **made), gym.make(env_id, **made | {name: value})
    space = env.observation_space
    env.set_wrapper_attr(name, value)
    assert env.reset(seed=0)[0] in space
    assert gym.make(EnvSpec.from_json(env.unwrapped.spec.to_json())).observation_space == space
    costs = []
    for each in (env, fresh):
        agent, seen = OptimalAgent(each), each.reset(seed=3)[0]
        costs.append(0.0)
        for _ in range(100):
            seen, reward, *_ = each.step(agent.predict(seen)[0])
            costs[-1] -= reward
    assert costs[0] == pytest.approx(costs[1], rel=1e-3)
    if "Pendulum" not in env_id:
        assert excess_cost(OptimalAgent(env), env, 3) == pytest.approx(0, abs=1e-6)


def test_what_needs_more_room_is_refused_or_warned_of():
    for made, name, value in (({}, "action_lag", 1), ({"sensor_lag": 2}, "sensor_lag", 3), ({}, "input_delay", 0.3)):
        with pytest.raises(TddpError, match="spaces"):
            gym.make(STICK, **made).set_wrapper_attr(name, value)
    with pytest.warns(TddpWarning, match="no Markov state"):
        gym.make(STICK, sensor_lag=2).set_wrapper_attr("sensor_lag", [0.2, 0.2])


def test_the_input_delay_varies_only_where_it_is_named():
    env, delays = gym.make(STICK, variation={"input_delay": 0.2}), []
    for seed in range(30):
        assert env.reset(seed=seed)[0].shape == (4 + 28,)
        delays.append(env.unwrapped.system.input_delay / 0.23)
    assert 0.8 <= min(delays) < 0.85 < 1.15 < max(delays) <= 1.2
    assert env.unwrapped.task.input_delay == 0.23
    assert gym.make(STICK, variation=0.2).observation_space == gym.make(STICK).observation_space


def test_the_heaters_time_constant_has_its_own_keyword_and_the_old_one_warns():
    def sensor(**keywords):
        env = gym.make("tddp/Heater-v0", **keywords).unwrapped
        env.reset(seed=0)
        return 1 / env.system.A[1, 0], env.task.action_memory

    assert sensor(sensor_time_constant=8, sensor_lag=Lag.fixed(2)) == (8, 2)
    assert (sensor(sensor_lag=[0, 0, 1]), sensor(sensor_lag=0)) == ((5, 2), (5, 0))
    with pytest.warns(TddpWarning, match="sensor_time_constant"):
        assert (sensor(sensor_lag=8), sensor(sensor_lag=5.0)) == ((8, 0), (5, 0))
    with pytest.warns(TddpWarning, match="sensor_time_constant"):
        assert sensor(variation={"sensor_lag": 0.5}) == sensor(variation={"sensor_time_constant": 0.5}) != (5, 0)
    with pytest.raises(TddpError, match=r"Lag\.fixed"):
        sensor(sensor_time_constant=8, sensor_lag=2)


@pytest.mark.parametrize("name", ["action_lag", "sensor_lag"])
def test_info_has_the_truth_whenever_a_lag_is_named(name):
    env = gym.make(CUTTING, **{name: 0})
    env.reset(seed=0)
    seen, *_, info = env.step(np.array([0.5]))
    assert (info["undelayed"].tolist(), info["applied_action"], info["applied_age"]) == (seen.tolist(), 0.5, 0)
    assert "undelayed" in gym.make_vec(CUTTING, 2, **{name: 0}).reset()[1]
    assert gym.make(CUTTING).reset()[1] == {"diverged": False}


@pytest.mark.parametrize(
    ("keywords", "label"),
    [
        ({"action_lag": NETWORK_LAGS[0]}, "Optimum"),
        ({"action_lag": NETWORK_LAGS[1]}, "Lower bound"),
        ({"action_lag": NETWORK_LAGS[2]}, "Optimum for independent lags"),
        ({"sensor_lag": [0.5, 0.5], "stamps": False}, "Lower bound"),
    ],
)
def test_each_kind_of_lag_trains_and_has_one_reference_by_every_route(keywords, label):
    env = gym.make("tddp-rl/MetalCutting-v1", **keywords, dt=0.13)
    check_env_sb3(env)
    wrapped, batch = Lagged(gym.make(CUTTING, dt=0.13), **keywords), gym.make_vec(CUTTING, 2, **keywords, dt=0.13)
    first, *others = (optimal_score(scored, 4) for scored in (env, wrapped, batch))
    assert first.label == label
    assert all(other.costs == pytest.approx(first.costs) for other in others)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_batch_equals_single_envs_where_an_episode_ends_with_a_block_of_draws(mode):
    keywords = {**LAGS, "process_noise": 1, "episode_duration": 128 * 0.05}
    native = gym.make_vec(LINEAR, 2, autoreset_mode=mode, **keywords)
    looped = gym.make_vec(LINEAR, 2, "sync", vector_kwargs={"autoreset_mode": mode}, **keywords)
    for envs in (native, looped):
        envs.reset(seed=0)
    ours, theirs = ([envs.step(np.zeros((2, 1)))[0] for _ in range(140)] for envs in (native, looped))
    assert np.array(ours) == pytest.approx(np.array(theirs))


def test_the_picture_shows_the_reading_beside_the_truth():
    frames = []
    for lag in (0, 5):
        env = gym.make(CUTTING, render_mode="rgb_array", sensor_lag=lag, action_memory=5)
        play(env, np.ones(9), seed=0)
        frames.append(env.render())
    changed = (frames[0] != frames[1]).any(axis=2)
    assert not changed[:, :380].any()
    assert changed[40:, 420:].sum() > 300
