"""A controller with modes does sample by sample what its agent does from observations."""

import gymnasium as gym
import numpy as np
import pytest
from support import CUTTING, FALLING, LAGS, LINEAR, STICK

from agents import ADPAgent, OptimalAgent
from tddp_gym import Lag, TddpError


def learned(env):
    return ADPAgent(env, seed=0).learn(4_000)


@pytest.mark.parametrize(
    ("make", "env_id", "keywords"),
    [
        (OptimalAgent, "tddp/Milling-v0", {}),
        (learned, "tddp-rl/Milling-v0", {}),
        (OptimalAgent, STICK, {"action_lag": 2, "sensor_lag": 1}),
        (OptimalAgent, "tddp-rl/MetalCutting-v0", LAGS),
        (OptimalAgent, LINEAR, FALLING | {"sensor_lag": Lag.outages(1, 0.2, 0.7), "action_lag": [0.5, 0.3]}),
        (learned, LINEAR, FALLING | {"action_lag": Lag.per_episode([0.5, 0.5]), "sensor_lag": 1, "stamps": False}),
    ],
)
def test_it_acts_as_predict_does(make, env_id, keywords):
    env = gym.make(env_id, **keywords)
    agent, task = make(env), env.unwrapped.task
    controller, state = agent.controller(limits=(-task.max_input, task.max_input)), None
    first = task.split(env.reset(seed=1)[0])[0][-1]
    seen = env.reset(seed=1, options={"history": first})[0]
    for step in range(80):
        window, stamps = task.split(seen)[0], {}
        if task.stamps and not env.unwrapped.lags.are_fixed:
            stamps = {"age": int(task.messages(seen).age), "held_age": int(task.messages(seen).held_age)}
        action, state = agent.predict(seen, state)
        sent = controller(window if stamps or not step else window[-1], **stamps)
        assert sent / task.max_input == pytest.approx(action, rel=1e-4, abs=1e-6)
        seen = env.step(sent / task.max_input)[0]


def test_samples_that_never_arrive_are_interpolated():
    agent = OptimalAgent(gym.make(CUTTING, sensor_lag=[0.7]))
    ramp = np.outer(np.arange(1, 5), [1.0, -2.0])

    def after_a_gap(message):
        controller = agent.controller()
        for age in range(3):
            controller(ramp[0], age=age, held_age=0)
        return controller(message, age=0, held_age=0)

    assert after_a_gap(ramp[3]) == pytest.approx(after_a_gap(ramp))


def test_it_asks_for_stamps_that_vary_and_exports_nothing(tmp_path):
    controller = OptimalAgent(gym.make(CUTTING, **LAGS)).controller()
    with pytest.raises(TddpError, match="held_age"):
        controller([0.0, 1.0])
    with pytest.raises(TddpError, match="only in Python"):
        controller.export(tmp_path / "controller.h")
