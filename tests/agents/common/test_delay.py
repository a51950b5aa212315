import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from scipy.signal import lfilter
from support import CUTTING, cutting_log, linear_env

from agents import ADPAgent, IdentifiedLQRAgent, OptimalAgent
from agents.common.identify.delay import estimate_delay, estimate_input_delay
from agents.common.interface.env_link import link_to
from agents.data import load_data
from agents.learning.exploration import collect
from agents.logs.cleaning.input_timing import check_input_timing
from agents.logs.preparation import with_rest_before_step
from tddp_gym import TddpError, TddpWarning
from tddp_scripts.studies.machines.delayed import INPUTS, PLANTS, machine

RANDOM = np.random.default_rng(0)
WHITE, NOISE = RANDOM.normal(size=(2, 1_500))


def lag(inputs, steps, pole=0.9):
    return lfilter([0] * (steps + 1) + [1 - pole], [1, -pole], inputs)


def posed(states, inputs, delay=0, dt=1, window=None):
    data = load_data(states, inputs, dt=dt)
    return data.task_with(delay, {"Q": 1, "R": 1, "window": window}, None), data


@pytest.mark.parametrize("drive", INPUTS)
@pytest.mark.parametrize("kind", PLANTS[:-1])
def test_the_dead_time_is_right_to_a_step_under_noise_and_a_load(kind, drive):
    log = machine(kind, drive, 0.01, 1)
    assert estimate_input_delay(*log.posed(log.delay), 40)[0] == pytest.approx(log.input_delay, abs=1)


@pytest.mark.parametrize("kind", [ADPAgent, IdentifiedLQRAgent])
def test_an_estimated_dead_time_gives_the_same_controller_and_is_stored(kind, tmp_path):
    options = {"dt": 0.5, "Q": 1, "R": 1}
    agent = kind.from_data(lag(WHITE, 5), WHITE, input_delay="estimate", **options)
    assert (agent.input_delay, agent.delay) == (2.5, 0)
    assert np.array_equal(agent.taps, kind.from_data(lag(WHITE, 5), WHITE, delay=0, input_delay=2.5, **options).taps)
    assert kind.load(agent.save(tmp_path / "agent")).input_delay == 2.5


@pytest.mark.parametrize(("state_unit", "input_unit", "time_unit"), [(1, 1, 1), (1e-7, 1e5, 1e3), (1e6, 1e-4, 1e-5)])
def test_both_delays_of_an_env_in_any_units(state_unit, input_unit, time_unit):
    env = linear_env([[0, 1], [-4, -1]], [[0, 0], [1, 0]], [[0], [1]], 0.83, 0.32, window=1.5)
    runs = collect(link_to(env), 1_000, 0).episodes
    states = [(run.states[run.lead_in :] + 50) * [state_unit, 1] for run in runs]
    inputs = [(run.inputs[run.lead_in :] + 1e3) * input_unit for run in runs]
    task, data = posed(states, inputs, "estimate", 0.05 * time_unit, 1.5 * time_unit)
    input_delay, _ = estimate_input_delay(task, data, task.window)
    delay, notices = estimate_delay(replace(task, input_delay=input_delay), data)
    assert input_delay / time_unit == pytest.approx(0.32, abs=0.001)
    assert delay / time_unit == pytest.approx(0.83, abs=0.03)
    assert not notices


def test_a_long_dead_time_in_a_finely_sampled_log():
    u = np.repeat(WHITE[:60], 200)
    y = lag(u, 437, 0.995) + 1e-3 * np.resize(NOISE, len(u))
    assert estimate_input_delay(*posed(y, u), 900) == (pytest.approx(437, abs=1), ())


def test_a_square_wave_gives_the_first_of_the_lags_that_fit():
    u = np.arange(1_500) // 15 % 2
    assert estimate_input_delay(*posed(lag(u, 4) + 1e-3 * NOISE, u), 60)[0] == 4


def test_a_square_wave_that_began_before_the_log_does_so_too():
    u = np.resize(np.repeat([1.0, -1.0], 15), len(NOISE))
    y = lag(u, 5) + 0.02 * NOISE
    assert estimate_input_delay(*posed(y[200:], u[200:]), None)[0] == pytest.approx(5, abs=0.2)


def test_a_lag_that_dwarfs_the_dead_time_is_taken_for_one():
    u = np.repeat(WHITE[:10], 150)
    found, notices = estimate_input_delay(*posed(lag(lag(u, 0, 0.96), 0, 0.993) + 1e-3 * NOISE, u), 60)
    assert 4 < found < 25
    assert "a lag that the log does not hold" in notices[-1]


def test_what_the_data_leave_open_is_said():
    with pytest.raises(TddpError, match="no response to the input within 20 s"):
        estimate_input_delay(*posed(lag(NOISE, 0), WHITE), 20)
    slow, step = np.repeat(WHITE[:15], 100), np.arange(1_500) > 200
    assert "beyond the 20 s searched" in estimate_input_delay(*posed(lag(slow, 22), slow), 20)[1][-1]
    assert "only to between" in estimate_input_delay(*posed(lag(step, 30, 0.99) + 0.1 * NOISE, step), 90)[1][0]
    with pytest.raises(TddpError, match='`input_delay` must be a time in seconds or "estimate"'):
        ADPAgent.from_data(WHITE, WHITE, dt=1, Q=1, R=1, input_delay="guess")


@pytest.mark.parametrize("late", [0, 2, 7])
def test_no_state_delay_is_reported_as_none(late):
    delay, notices = estimate_delay(*posed(lag(WHITE, late) + 0.01 * NOISE, WHITE, "estimate", window=20))
    assert delay == 0
    assert "no state delay" in notices[0]
    assert (f"act after {late} s" in notices[-1]) == (late > 0)


def test_a_state_delay_of_a_few_steps_is_not_taken_for_a_lag():
    y = lfilter([0, 0.1], [1, -0.9, 0, 0.05, 0.05], WHITE)
    assert estimate_delay(*posed(y, WHITE, "estimate", window=20)) == (pytest.approx(3, abs=0.11), ())


def test_a_step_in_the_second_row_is_enough():
    u = np.append(0, np.full(400, 50))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        task, data = posed(21 + lag(u, 10, 0.99), u)
        assert estimate_input_delay(task, data, None)[0] == 10
        rested = with_rest_before_step(replace(task, input_delay=10), data)
    assert rested.usable_steps(10) == 400
    assert "at rest before" in str(caught[0].message)


@pytest.mark.parametrize("drive", INPUTS)
@pytest.mark.parametrize("kind", PLANTS[:4])
def test_an_input_in_the_row_that_it_led_to_is_told_from_feedback(kind, drive):
    log = machine(kind, drive, 0.01, 0, rows=1_000, prompt=True)
    assert check_input_timing(*log.posed(log.delay)) == ()
    with pytest.raises(TddpError, match='input_timing="precedes"'):
        check_input_timing(*log.misplaced().posed(log.delay))


def test_the_named_cure_gives_the_right_controller():
    y, options = lag(WHITE, 0), {"dt": 1, "delay": 0, "Q": 1, "R": 1}
    with pytest.raises(TddpError, match="input that led to it"):
        ADPAgent.from_data(y[1:], WHITE[:-1], **options)
    cured = ADPAgent.from_data(y[1:], WHITE[:-1], input_timing="precedes", **options)
    assert cured.taps == pytest.approx(ADPAgent.from_data(y, WHITE, **options).taps, rel=1e-4)


@pytest.mark.parametrize("dither", [0, 1])
def test_feedback_from_a_whole_window_of_noisy_readings_is_no_misplaced_input(dither):
    env = gym.make(CUTTING, observation_noise=0.1, process_noise=1, episode_duration=100)
    best, observation, rows = OptimalAgent(CUTTING), env.reset(seed=0)[0], []
    for kick in WHITE[:1_000]:
        u = -best.taps @ observation + 5 * dither * kick
        rows.append([*observation[-2:], *u])
        observation = env.step(u / 250)[0]
    assert check_input_timing(*posed(np.array(rows)[:, :2], np.array(rows)[:, 2], 1.3, 0.05)) == ()


def test_spikes_in_arrays_leave_the_controller_as_it_was():
    log, options = cutting_log(), {"dt": 0.05, "delay": 1.3, "Q": [100, 100], "R": 1}
    spiked = log[:, 1:3].copy()
    spiked[[300, 700, 1100], [0, 1, 0]] += 30 * spiked.std(0)[[0, 1, 0]]
    with pytest.warns(TddpWarning, match="Replaced 3 isolated spikes.*keep_spikes"):
        agent = IdentifiedLQRAgent.from_data(spiked, log[:, 3], **options)
    clean = IdentifiedLQRAgent.from_data(log[:, 1:3], log[:, 3], **options)
    assert np.abs(agent.taps - clean.taps).max() < 1e-3 * np.abs(clean.taps).max()


@pytest.mark.parametrize(("S", "R"), [([2], [1]), ([6, -4], [1]), ([2.1, -2], [1, -1])], ids=["P", "PD", "PI"])
def test_a_disturbed_loop_with_fair_excitation_is_no_misplaced_input(S, R):
    A, B = Polynomial([1, -0.9]), Polynomial([0, 0.1])
    S, R, disturbance = Polynomial(S), Polynomial(R), lfilter([0.3], [1, -0.9], NOISE)

    def through(numerator, signal):
        return lfilter(numerator.coef, (A * R + B * S).coef, signal)

    y, u = through(B * R, WHITE) + through(A * R, disturbance), through(A * R, WHITE) - through(A * S, disturbance)
    assert check_input_timing(*posed(y, u)) == ()
