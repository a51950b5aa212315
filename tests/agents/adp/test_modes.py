"""A gain for each mode."""

import gymnasium as gym
import numpy as np
import pytest
from support import CUTTING, FALLING, LAGS, LINEAR
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from agents import ADPAgent, IdentifiedLQRAgent, excess_cost, load_agent
from agents.common.identify.chances import estimate_lags
from tddp_gym import DelaySystem, Lag, TddpError, TddpWarning
from tddp_gym.errors import LearningError

MILLING = "tddp/Milling-v0"


def random_plant(seed):
    random = np.random.default_rng(seed)
    A, Ad, B = random.normal(0, 0.7, (3, 2, 2))
    lags = {name: random.dirichlet(2 * np.ones(5))[:4] for name in ("action_lag", "sensor_lag")}
    return {
        "system": DelaySystem(A, Ad, B[:, : 1 + seed % 2], 0.6, 0.13 * seed),
        "dt": 0.1,
        "process_noise": 0.02,
        **lags,
    }


@pytest.mark.parametrize("keywords", [random_plant(0), random_plant(1), FALLING | {"action_lag": [0, 0.3, 0, 0, 0.5]}])
def test_it_learns_the_optimum_and_the_chances(keywords):
    envs = gym.make_vec(LINEAR, 4, **keywords)
    agent = ADPAgent(envs, seed=0).learn(12_000)
    assert agent.report.good
    assert abs(excess_cost(agent, envs)) < 0.01
    found, truth = estimate_lags(agent.data.age_changes), envs.physical.lags
    assert (*found.action.chances, *found.sensor.chances) == pytest.approx(
        (*truth.action.chances, *truth.sensor.chances), abs=0.04
    )


@pytest.mark.parametrize("seed", [0, 1])
def test_one_mode_is_the_usual_agent(seed):
    envs = (gym.make(CUTTING, action_memory=memory) for memory in (None, 1))
    usual, with_modes = (ADPAgent(env, seed=seed).learn(2_000) for env in envs)
    seen = gym.make_vec(CUTTING, 20, action_memory=1).reset(seed=0)[0]
    assert with_modes.predict(seen)[0] == pytest.approx(usual.predict(seen[:, :54])[0], abs=0.005)


@pytest.mark.parametrize(
    "keywords", [{}, {"rpm": 12_500, "depth": 0.007, "immersion": 0.3}, {"sensor_lag": [0.7, 0.3]}]
)
def test_milling(keywords):
    env = gym.make(MILLING, **keywords)
    agent = ADPAgent(env, seed=0).learn(4_000)
    assert agent.report.good
    assert abs(excess_cost(agent, env, 30)) < 0.001


def test_it_logs_saves_and_goes_on_but_has_no_taps(tmp_path):
    env = gym.make("tddp-rl/LinearDelay-v0", **LAGS, max_input=5)
    agent = ADPAgent(env, seed=0, tensorboard_log=tmp_path).learn(3_000)
    events = EventAccumulator(str(tmp_path / "ADP_1")).Reload()
    assert [point.value for point in events.Scalars("policy_iteration/cost")] == pytest.approx(
        [iterate.cost for iterate in agent.iterates]
    )
    loaded, seen = load_agent(agent.save(tmp_path / "agent"), env), env.step(np.ones(1))[0]
    assert loaded.predict(seen)[0] == agent.predict(seen)[0]
    assert loaded.report == agent.report
    assert loaded.learn(1_000).data.age_changes[1].sum() == 4_000
    assert ADPAgent.from_data(loaded.data, task=loaded.task).predict(seen)[0] == pytest.approx(loaded.predict(seen)[0])
    with pytest.raises(TddpError, match="no taps"):
        agent.export_taps(tmp_path / "taps.csv")


@pytest.mark.parametrize(
    ("env_id", "keywords", "cause"),
    [
        (LINEAR, FALLING | {"action_lag": [0.2]}, "mean square"),
        (MILLING, {"dt": 1.5e-5}, "too short"),
    ],
)
def test_what_cannot_be_learned_is_refused(env_id, keywords, cause):
    with pytest.raises(LearningError, match=cause):
        ADPAgent(gym.make(env_id, **keywords), seed=0).learn(2_000)


@pytest.mark.parametrize(
    ("env_id", "keywords"), [("tddp/PendulumSwingUp-v0", LAGS), (MILLING, {"observation_noise": [1e-6, 5e-3]})]
)
def test_a_plant_that_breaks_the_assumptions_is_never_good(env_id, keywords):
    with pytest.raises((LearningError, TddpWarning), match="nonlinear"):
        ADPAgent(gym.make(env_id, **keywords), seed=0).learn(2_000)


def test_learners_that_ignore_lags_refuse_them():
    with pytest.raises(TddpError, match="Under lags"):
        IdentifiedLQRAgent(gym.make(CUTTING, **LAGS)).learn()
    with pytest.raises(TddpError, match="only fixed lags"):
        ADPAgent(gym.make("tddp/Heater-v0", action_lag=[0.5, 0.5])).learn()
    with pytest.raises(TddpError, match="stay as they are"):
        ADPAgent(gym.make(CUTTING, **LAGS, stamps=False)).learn()


@pytest.mark.parametrize(
    "lags",
    [
        {"action_lag": Lag.outages(0, 0.1, 0.5)},
        {"action_lag": Lag.outages(2, 0.1, 0.7), "sensor_lag": Lag.outages(1, 0.1, 0.7)},
    ],
)
def test_it_learns_outages(lags):
    envs = gym.make_vec(LINEAR, 4, **FALLING, **lags)
    agent = ADPAgent(envs, seed=0).learn(20_000)
    assert abs(excess_cost(agent, envs)) < 0.01
    assert estimate_lags(agent.data.age_changes).action.to_json() == pytest.approx(
        lags["action_lag"].to_json(), abs=0.05
    )


@pytest.mark.parametrize("lags", [{"action_lag": 3}, {"action_lag": 1, "sensor_lag": Lag.fixed(2)}])
def test_it_takes_outputs_with_fixed_lags(lags, tmp_path):
    env = gym.make("tddp/Heater-v0", **lags)
    agent = ADPAgent(env, seed=0).learn(4_000)
    assert agent.report.good
    assert abs(excess := excess_cost(agent, env, 30)) < 0.05
    assert excess_cost(load_agent(agent.save(tmp_path / "agent")), env, 30) == excess
