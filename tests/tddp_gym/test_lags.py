"""The kinds of lag, against the rules that define them."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from support import CUTTING, LINEAR, NETWORK_LAGS

from agents.env_spec import parse_settings
from tddp_gym import Lag, TddpError


def applied_ages(lag, copies, steps, **keywords):
    envs = gym.make_vec(LINEAR, copies, action_lag=lag, **{"episode_duration": 1e3} | keywords)
    envs.reset(seed=0)
    return np.array([envs.step(np.zeros((copies, 1)))[4]["applied_age"] for _ in range(steps)])


@pytest.mark.parametrize(("begin", "end"), [(0.05, 0.25), (0.9, 0.8), (1, 1), (0.02, 0.03)])
def test_outages_are_a_markov_chain_that_starts_delivered(begin, end):
    lag = Lag.outages(2, begin, end)
    ages = applied_ages(lag, 400, 400)
    assert (ages[:2] == [[1], [2]]).all()
    lost = ages[2:] > 2
    assert lost[0].mean() == pytest.approx(begin, abs=0.05)
    assert lost[1:][~lost[:-1]].mean() == pytest.approx(begin, abs=0.005)
    assert 1 - lost[1:][lost[:-1]].mean() == pytest.approx(end, abs=0.01)
    assert ages[200:].mean() == pytest.approx(lag.mean_age, rel=0.1)


def test_an_episode_keeps_its_lag_and_the_next_draws_anew():
    ages = applied_ages(Lag.per_episode([0.2, 0, 0.3, 0.5]), 500, 301, episode_duration=7.5)
    first, second = ages[3:150], ages[154:]
    assert (first == first[0]).all()
    assert (second == second[0]).all()
    assert np.bincount([*first[0], *second[0]]) / 1000 == pytest.approx([0.2, 0, 0.3, 0.5], abs=0.05)
    assert (first[0] == second[0]).mean() == pytest.approx(0.2**2 + 0.3**2 + 0.5**2, abs=0.06)


def test_a_trace_is_replayed_in_a_circle_from_any_place():
    trace, runs = [1, 1, 2, None, 5, 3, 0], []
    for place in range(7):
        arrivals = np.arange(300) + np.nan_to_num(np.resize(np.roll(np.array(trace, float), -place), 300), nan=1e9)
        runs.append([step - np.flatnonzero(arrivals <= step).max(initial=-1) for step in range(300)])
    assert set(map(tuple, applied_ages(Lag.trace(trace), 60, 300).T.tolist())) == set(map(tuple, runs))
    assert Lag.trace(trace).mean_age == pytest.approx(np.mean(runs[0][-70:]))
    assert Lag.trace(np.array(trace, dtype=float)) == Lag.trace(trace)


@pytest.mark.parametrize("lag", [*NETWORK_LAGS, Lag.fixed(3), Lag((0.5, 0.25)), range(1, 4)])
def test_a_lag_survives_a_spec_and_the_command_line(lag):
    env = gym.make(CUTTING, sensor_lag=lag)
    stored = EnvSpec.from_json(env.spec.to_json())
    typed = parse_settings([f"sensor_lag={json.dumps(stored.kwargs['sensor_lag'])}"])
    assert env.unwrapped.lags == gym.make(stored).unwrapped.lags == gym.make(CUTTING, **typed).unwrapped.lags


def test_a_setting_may_be_written_as_a_call():
    calls = "outages(2, begin=0.1, end=0.3)", "per_episode([0, 0.5, 0, 0.5])", "trace([1, 1, 2, None, 5, 3, 0])"
    assert [Lag.parse("lag", parse_settings([f"lag=Lag.{call}"])["lag"]) for call in calls] == NETWORK_LAGS
    for call in ("outages(2)", "parse('a', 1)", "fixed(len('a'))", "fixed(-1)", "fixed"):
        with pytest.raises(TddpError, match="Cannot read"):
            parse_settings([f"lag=Lag.{call}"])


def test_a_range_is_a_random_lag_and_single_precision_loses_no_message():
    assert Lag.parse("lag", range(2)) == Lag((0.5, 0.5))
    assert Lag.parse("lag", range(1, 4, 2)) == Lag((0, 0.5, 0, 0.5))
    for count in range(1, 40):
        assert Lag.parse("lag", np.float32([1 / count] * count)).oldest() == count - 1


BAD = [-1, 0.5, [0.7, 0.7], [0, 0], [], [[0.5]], [-0.1, 1], "2 steps", None, [1e-4], [1e-17], [5e-324], 1e9, 10**400]
BAD += [range(0), range(-1, 2), range(10**9), {"trace": 3}, {"trace": [None]}, {"trace": [0.5]}, {"outages": 2}]
BAD += [{"per_episode": [0.5]}, *({"outages": 0, "begin": 0.5, "end": end} for end in (0, 1e-9, 2)), Lag((2.0,))]


@pytest.mark.parametrize("value", BAD, ids=lambda value: repr(value)[:30])
def test_a_bad_lag_is_named(value):
    for name in ("action_lag", "sensor_lag"):
        with pytest.raises(TddpError, match=name):
            gym.make(CUTTING, **{name: value})
