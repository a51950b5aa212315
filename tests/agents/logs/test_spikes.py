import numpy as np
import pytest
from scipy.signal import lfilter
from support import PLANTS, cutting_log

from agents.common.interface.env_link import link_to
from agents.data import load_data
from agents.learning.exploration import collect
from agents.logs.cleaning import spikes
from agents.logs.cleaning.spikes import without_spikes

ROWS = 2_000
CUTTING_LOG = cutting_log()


def cleaned(states, inputs):
    data, notices = without_spikes(load_data(states, inputs, dt=1))
    return data.episodes[0].states.reshape(np.shape(states)), "".join(notices)


def lag(inputs, pole=0.8, delay=0):
    return lfilter([0] * (delay + 1) + [1 - pole], [1, -pole], inputs)


@pytest.mark.parametrize("size", [5, -100, 1e30])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_spikes_are_replaced_by_the_readings_that_they_hid(size, noise):
    random = np.random.default_rng(0)
    u = random.normal(size=ROWS)
    y = lag(u) + noise * random.normal(size=ROWS)
    rows = [6, 300, 302, 800, 801, 1500, ROWS - 2]
    spiked = y.copy()
    spiked[rows] += size * y.std()
    repaired, notice = cleaned(spiked, u)
    assert np.flatnonzero(repaired != spiked).tolist() == rows
    assert repaired == pytest.approx(y, abs=1e-6 + 4 * noise)
    assert notice.startswith("Replaced 7 isolated spikes: x1 = ")
    assert "in sample 7," in notice


def test_a_glitch_in_all_sensors_of_a_delayed_plant():
    states = CUTTING_LOG[:, 1:3] * [1e-6, 1e4]
    spiked = states.copy()
    spiked[[200, 900]] = 8 * states.std(0)
    repaired, _ = cleaned(spiked, CUTTING_LOG[:, 3])
    assert np.abs((repaired - states) / states.std(0)).max() < 0.01


def clean_logs():
    random, k = np.random.default_rng(1), np.arange(ROWS)
    white, noise = random.normal(size=(2, ROWS))
    step, pulses, switching = 1.0 * (k > 700), 1.0 * (k % 311 == 50), np.repeat(white[:10], 200)
    return {
        "noise": (lag(white) + noise, white),
        "a step of the input": (lag(step, 0.01, 20) + 0.01 * noise, step),
        "a step of the sensor": (lag(white) + 9 * step + 0.05 * noise, white),
        "kicks": (lag(white + 50 * pulses, 0.5) + 0.01 * noise, white),
        "pulses through a fast plant": (lag(pulses, 0, 30) + 0.01 * noise, pulses),
        "one pulse": (lag(k == 900, 0.05, 9), 1.0 * (k == 900)),
        "a peak after each switch": (np.diff(lag(switching, 0, 12), prepend=0) + 1e-3 * noise, switching),
        "a flickering last digit": (np.round(20.4 * lag(step, 0.99) + 0.04 * noise), step),
        "constant": (0 * white, white),
    }


@pytest.mark.parametrize("name", clean_logs())
def test_what_really_happened_is_never_touched(name):
    states, inputs = clean_logs()[name]
    repaired, notice = cleaned(states, inputs)
    assert (np.array_equal(repaired, states), notice) == (True, "")


@pytest.mark.parametrize("env", PLANTS)
def test_initial_histories_are_never_touched(env):
    data = collect(link_to(env), 400, 0)
    unmarked = load_data([run.states for run in data.episodes], [run.inputs for run in data.episodes], dt=1)
    assert without_spikes(data) == (data, ())
    assert without_spikes(unmarked) == (unmarked, ())


def test_spikes_at_the_edges_of_blocks_are_replaced_once(monkeypatch):
    monkeypatch.setattr(spikes, "_BLOCK_ROWS", 1_500)
    inputs = np.random.default_rng(0).normal(size=4_000)
    clean = lfilter([0, 0.2], [1, -0.8], inputs)
    edges = np.linspace(0, 4_000 + spikes._LAGS, 4, dtype=int)[1:3] - spikes._LAGS
    spiked = clean.copy()
    spiked[edges - [0, 1]] += 5
    repaired, (notice,) = without_spikes(load_data(spiked, inputs, dt=1))
    assert notice.startswith("Replaced 2 isolated spikes")
    assert repaired.episodes[0].states[:, 0] == pytest.approx(clean, abs=1e-3)
