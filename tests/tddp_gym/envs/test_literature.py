"""The plants from the literature, against published figures and closed forms."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import brentq
from support import play, relative

from agents import ADPAgent, OptimalAgent, excess_cost
from agents.learning.linear_agent import LinearAgent
from tddp_gym import DelaySystem, theory
from tddp_scripts.studies.adaptive import linear_dynamics, solve_adaptively

WHOLE_STATE = ["WindTunnel", "HeatExchanger", "LoadFrequency", "StickBalancing", "Turning"]
OUTPUTS_ONLY = ["Heater", "Congestion", "Distillation"]


def plant(name, **keywords):
    return gym.make(f"tddp/{name}-v0", **keywords).unwrapped


def response(system, s):
    """From the inputs to the states, shape (len(s), n, m)."""

    def delayed(delays, matrices):
        return np.tensordot(np.exp(-np.outer(s, delays)), matrices, 1)

    delta = np.multiply.outer(s, np.eye(system.n_states)) - system.A - delayed(system.delays, system.delay_matrices)
    return np.linalg.solve(delta, delayed(system.input_delays, system.input_matrices))


def ultimate(system, output, source, low, high):
    """The proportional gain at the edge of stability, and its period."""
    omega = brentq(lambda w: response(system, [1j * w])[0, output, source].imag, low, high)
    return -1 / response(system, [1j * omega])[0, output, source].real, 2 * np.pi / omega


def test_wind_tunnel_has_the_transfer_function_of_manitius():
    s = 1.3j
    expected = -0.0117 * np.exp(-0.33 * s) / (1.964 * s + 1) * 36 / (s * s + 9.6 * s + 36)
    assert response(plant("WindTunnel").system, [s])[0, 0, 0] == pytest.approx(expected)


def test_heat_exchanger_has_the_published_h2_norm():
    system, omega = plant("HeatExchanger").system, np.geomspace(1e-6, 60, 40_000)
    assert theory.characteristic_roots(system, count=1)[0] == pytest.approx(-0.012839, abs=1e-6)
    feedback = np.array([-0.01219364644, -0.05460277319, -0.1005215423, -0.1290047174, 0.00506339548])
    x = response(system, 1j * omega)[:, :, 0]
    x = np.column_stack([x, -x[:, 3] / (1j * omega)])
    closed = x / (1 - x @ feedback / system.B[0, 0])[:, None]
    assert np.sqrt(np.trapezoid((np.abs(closed) ** 2).sum(1), omega) / np.pi) == pytest.approx(0.6316, abs=2e-4)


@pytest.mark.parametrize(("Kp", "Ki", "margin"), [(0.3, 0.6, 0.8325), (0, 0.2, 1.7871)])
def test_load_frequency_has_the_published_delay_margins(Kp, Ki, margin):
    def growth(delay):
        system = plant("LoadFrequency", input_delay=delay).system
        A = np.pad(system.A, (0, 1))
        A[-1, 0] = 1
        integrated = DelaySystem(A, B=np.pad(system.B, ((0, 0), (0, 1), (0, 0))), input_delay=system.input_delay)
        return theory.characteristic_roots(integrated, 21 * np.array([Kp, 0, 0, 0, 0, 0, Ki]), count=1)[0].real

    assert growth(margin - 0.001) < 0 < growth(margin + 0.001)


def test_the_stick_has_its_unstable_pole_and_falls():
    env = plant("StickBalancing")
    assert np.linalg.eigvals(env.system.A).real.max() == pytest.approx(5.148135, abs=1e-6)
    env.reset(options={"history": [0.01, 0, 0, 0]})
    fallen = [env.step(np.zeros(1))[4]["fallen"] for _ in range(100)]
    assert np.argmax(fallen) == pytest.approx(np.arccosh(np.radians(20) / 0.01) / 5.148135 / 0.01, abs=1.5)


def test_turning_starts_to_chatter_at_the_lowest_point_of_its_lobes():
    root = theory.characteristic_roots(plant("Turning", depth=7.318784e-3).system, count=1)[0]
    assert root.real == pytest.approx(0, abs=1e-3)
    assert abs(root.imag) / (2 * np.pi) == pytest.approx(252.98, abs=0.01)


def test_the_heater_has_its_ultimate_gain_and_period():
    assert ultimate(plant("Heater").system, 0, 0, 0.05, 0.15) == pytest.approx((21.075, 58.05), abs=0.005)


def test_congestion_has_the_transfer_function_of_hollot():
    s = 0.8j
    expected = -117187.5 * np.exp(-0.246 * s) / ((s + 0.528786) * (s + 4.065041))
    assert response(plant("Congestion").system, [s])[0, 1, 0] == pytest.approx(expected, rel=1e-6)


def test_distillation_is_the_column_of_wood_and_berry():
    system, s = plant("Distillation").system, 0.2j
    assert ultimate(system, 0, 0, 1, 2)[0] == pytest.approx(2.0994, abs=1e-4)
    assert ultimate(system, 1, 1, 0.3, 0.8)[0] == pytest.approx(-0.4221, abs=1e-4)
    crossed = [-18.9 * np.exp(-3 * s) / (21 * s + 1), 6.6 * np.exp(-7 * s) / (10.9 * s + 1)]
    assert response(system, [s])[0, [0, 1], [1, 0]] == pytest.approx(crossed)
    fed = response(DelaySystem(system.A, system.Ad, np.eye(7)[-1], system.tau), [s])[0, :, 0]
    assert fed[:2] / fed[-1] == pytest.approx(
        [3.8 * np.exp(-8.1 * s) / (14.9 * s + 1), 4.9 * np.exp(-3.4 * s) / (13.2 * s + 1)]
    )


@pytest.mark.parametrize("name", ["HeatExchanger", "Distillation"])
def test_fewer_nodes_on_many_pieces_stay_accurate(name):
    env = plant(name, outputs=None, process_noise=0, observation_noise=0)
    inputs = env.task.max_input * np.random.default_rng(0).uniform(-1, 1, (45, env.task.n_inputs))

    def history(theta):
        return np.cos(0.1 * theta + np.arange(env.system.n_states))

    states, cost = play(env, inputs, options={"history": history})
    truth = solve_adaptively(linear_dynamics(env.system), env.system.delays, env.task, history, inputs, 1e-9)
    assert relative(states, truth[0]) < 1e-6
    assert cost == pytest.approx(truth[1], rel=1e-6)


@pytest.mark.parametrize("name", WHOLE_STATE + OUTPUTS_ONLY)
def test_adp_with_default_settings(name):
    env_id = f"tddp/{name}-v0"
    assert -1e-3 < excess_cost(ADPAgent(env_id, seed=0).learn(), env_id, 30) < (1e-3 if name in WHOLE_STATE else 0.05)


@pytest.mark.parametrize("name", WHOLE_STATE + OUTPUTS_ONLY)
def test_the_optimum_of_the_plant_without_its_delays_is_far_off(name):
    env = plant(name)
    prompt = DelaySystem(env.system.A + env.system.delay_matrices.sum(0), B=env.system.input_matrices.sum(0))
    same = {key: getattr(env, key) for key in ("dt", "R", "max_input", "process_noise", "observation_noise")}
    blind = gym.make(
        "tddp/LinearDelay-v0", system=prompt, Q=env.task.Q, window=env.task.window, outputs=env.output_matrix, **same
    )
    agent, taps = LinearAgent(env), OptimalAgent(blind).taps
    agent.use(np.pad(taps, ((0, 0), (0, env.task.window_size - taps.shape[1]))))
    assert excess_cost(agent, env.spec.id, 30) > 0.08


def test_a_slow_draught_raises_no_false_alarm():
    """These data show a slow swing by chance, and many drawn plants then had an unstable slow mode."""
    assert excess_cost(ADPAgent("tddp/Heater-v0", seed=1).learn(), "tddp/Heater-v0", 30) < 0.05
