import warnings

import numpy as np
import pytest

from agents.data import read_log
from tddp_gym import TddpError, TddpWarning

ROWS = 1_000
COUNT, RANDOM = np.arange(ROWS, dtype=float), np.random.default_rng(0)
INPUT = np.repeat(RANDOM.normal(size=ROWS // 5), 5)


def accumulated(steps):
    return np.append(0, np.cumsum(steps[1:]))


def lag(times, inputs=INPUT):
    """y' = (u − y) / 8, sampled at `times`."""
    y = np.zeros(len(times))
    for k, decay in enumerate(np.exp(-np.diff(times) / 8)):
        y[k + 1] = decay * y[k] + (1 - decay) * inputs[k]
    return y


@pytest.fixture
def read(tmp_path):
    def read(times, y, u=INPUT, **options):
        np.savetxt(tmp_path / "log.csv", np.column_stack([times, y, u]), "%.17g", ",", header="time (s),y,u")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TddpWarning)
            data = read_log(tmp_path / "log.csv", "y", "u", **options)
        return data, " ".join(str(warning.message) for warning in caught)

    return read


CLOCKS = {
    "jitter": COUNT + RANDOM.uniform(-0.4, 0.4, ROWS),
    "wander": accumulated(RANDOM.normal(1, 0.05, ROWS)),
    "late once": COUNT + 0.3 * (COUNT == 500),
    "often late": COUNT + RANDOM.uniform(0.2, 0.95, ROWS) * (RANDOM.random(ROWS) < 0.05),
    "stalls": accumulated(1 + RANDOM.uniform(0.2, 0.8, ROWS) * (RANDOM.random(ROWS) < 0.03)),
    "catches up": np.maximum.accumulate(COUNT + 3.4 * (COUNT % 100 == 50)) + 1e-5 * COUNT,
    "timer ticks": np.floor(COUNT / 0.78125) * 0.78125,
}
STAMPS_ONLY = {"drift": COUNT + 0.02 * np.maximum(COUNT - 900, 0), "batches": COUNT // 5 * 5 + COUNT % 5 * 1e-3}


@pytest.mark.parametrize("dt", [None, 1])
@pytest.mark.parametrize("name", CLOCKS | STAMPS_ONLY)
def test_even_samples_with_uneven_stamps_are_left_as_they_are(read, name, dt):
    data, notice = read((CLOCKS | STAMPS_ONLY)[name], lag(COUNT), dt=dt)
    (run,) = data.episodes
    assert data.dt == 1
    assert np.array_equal(run.states[:, 0], lag(COUNT))
    assert "took the rows as evenly spaced" in notice


REAL_ONLY = {
    "rate halves": accumulated(1 + (COUNT > 700)),
    "many lost rows": accumulated(1 + (RANDOM.random(ROWS) < 0.2)),
    "slow loop": 1.15 * COUNT,
}


@pytest.mark.parametrize("name", CLOCKS | REAL_ONLY)
def test_uneven_samples_are_resampled_and_keep_the_plant(read, name):
    times = (CLOCKS | REAL_ONLY)[name]
    data, notice = read(times, lag(times), dt=1)
    y, u = data.episodes[0].states[:, 0], data.episodes[0].inputs[:, 0]
    pole, gain = np.linalg.lstsq(np.column_stack([y, u])[:-1], y[1:])[0]
    assert (-1 / np.log(pole), gain / (1 - pole)) == pytest.approx((8, 1), rel=0.02)
    assert "resampled the log every 1 s" in notice
    assert len(y) == pytest.approx(times[-1], abs=2)


def test_a_gap_is_still_found_under_jitter(read):
    kept = COUNT != 600
    data, notice = read((COUNT + RANDOM.uniform(0, 0.2, ROWS))[kept], lag(COUNT)[kept], INPUT[kept])
    assert [len(run.states) for run in data.episodes] == [600, 399]
    assert "gap in time before row 602" in notice


@pytest.mark.parametrize("switches", [[500], range(5, ROWS, 5)], ids=["once", "at every switch"])
def test_a_stamp_logged_before_and_after_a_switch(read, switches):
    y, at = lag(COUNT), np.array(switches)
    data, notice = read(np.insert(COUNT, at, at), np.insert(y, at, y[at]), np.insert(INPUT, at, INPUT[at - 1]))
    (run,) = data.episodes
    assert (data.dt, "logged twice" in notice) == (1, True)
    assert np.array_equal(np.hstack([run.states, run.inputs]), np.column_stack([y, INPUT]))


def test_a_step_at_the_first_stamp_keeps_the_input_before_it(read):
    y = lag(COUNT, np.ones(ROWS))
    (run,) = read(np.append(0, COUNT), np.append(0, y), np.append(0, np.ones(ROWS)))[0].episodes
    assert (run.inputs[:3, 0].tolist(), run.states[:3, 0].tolist()) == ([0, 1, 1], [0, 0, y[1]])


def test_a_row_written_twice_is_dropped(read):
    rows = np.insert(np.arange(ROWS), 303, 303)
    data, notice = read(COUNT[rows], lag(COUNT)[rows], INPUT[rows])
    assert np.array_equal(data.episodes[0].states[:, 0], lag(COUNT))
    assert "logged twice, at row 306" in notice


@pytest.mark.parametrize(("times", "runs"), [(COUNT - 30 * (COUNT >= 400), 2), (0 * COUNT, 1)], ids=["reset", "stuck"])
def test_dt_settles_a_broken_clock(read, times, runs):
    with pytest.raises(TddpError, match="--dt"):
        read(times, lag(COUNT))
    data, notice = read(times, lag(COUNT), dt=1)
    assert (len(data.episodes), data.steps, bool(notice)) == (runs, ROWS - runs, True)


@pytest.mark.parametrize("period", [0.3, 0.5, 0.95])
def test_stamps_that_are_cut_to_whole_seconds_make_one_run(read, period):
    times = np.floor(np.maximum(period * (COUNT - 80) + RANDOM.uniform(0, 0.4 * period, ROWS), 0))
    data, notice = read(times, lag(COUNT))
    (run,) = data.episodes
    assert data.dt == pytest.approx(period, rel=0.005)
    assert np.array_equal(run.states[:, 0], lag(COUNT))
    assert "stands still until row 8" in notice
    kept = (COUNT < 500) | (COUNT > 520)
    assert len(read(times[kept], lag(COUNT)[kept], INPUT[kept])[0].episodes) == 2
