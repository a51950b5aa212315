"""The optimum under lags, against brute force, simulations and closed forms."""

import itertools
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve
from support import FALLING, LAGS, LINEAR

from agents import OptimalAgent, excess_cost, load_agent
from agents.env_spec import EnvSpec
from agents.evaluation import evaluate
from tddp_gym import DelaySystem
from tddp_gym.errors import StabilityError
from tddp_gym.lags import Lag, Lags
from tddp_gym.theory import jump
from tddp_gym.theory.jump import JumpSystem, optimal_gains
from tddp_gym.theory.sampled import sampled_plant
from tddp_scripts.harness.comparison import reference_label
from tddp_scripts.studies.fixed_lags import LAGGED_ENVS, best_fixed_lag


def expected_cost(start, **keywords):
    env = gym.make(LINEAR, **keywords).unwrapped
    plant = sampled_plant(env.system, env.task)
    system = JumpSystem(plant.transition[None], plant.weight[None], env.lags, env.task.action_memory)
    z = plant.reading @ env.reset(options={"history": start})[1]["undelayed"]
    return z @ system.policy_iteration()[-1].P[0, 0, 0, : len(z), : len(z)] @ z


def test_a_value_that_another_solver_found():
    assert expected_cost([1, 0], **FALLING, action_lag=[0, 0, 0.3, 0, 0, 0, 0.5]) == pytest.approx(20.8052, abs=1e-4)
    assert expected_cost([1, 0], **FALLING, action_lag=Lag.outages(0, 0.1, 0.5)) == pytest.approx(5.24320, abs=2e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_simulation_costs_what_the_theory_says(seed):
    random = np.random.default_rng(seed)
    A, Ad, B = random.normal(0, 0.7, (3, 2, 2))
    keywords = {"system": DelaySystem(A, Ad, B, 0.3, 0.07 * seed), "R": 0.1, "dt": 0.1, "episode_duration": 20}
    keywords |= {name: random.dirichlet(np.ones(4))[:3] for name in ("action_lag", "sensor_lag")[: 1 + seed % 2]}
    envs, agent = gym.make_vec(LINEAR, 1_000, **keywords), OptimalAgent(gym.make(LINEAR, **keywords))
    seen, costs = envs.reset(seed=0, options={"history": [1, -1]})[0], 0.0
    for _ in range(200):
        seen, rewards, *_ = envs.step(agent.predict(seen)[0])
        costs -= rewards
    error = costs.std() / np.sqrt(len(costs))
    assert costs.mean() == pytest.approx(expected_cost([1, -1], **keywords), abs=3.5 * error + 1e-3 * costs.mean())
    assert error < 0.05 * costs.mean()


def fates(lag, steps):
    """Each sequence of the lags that the messages can have, where `steps` is a loss, and its chance."""
    if isinstance(form := lag.to_json(), dict):
        chances = np.array([[1 - form["begin"], form["begin"]], [form["end"], 1 - form["end"]]])
        for lost in itertools.product((0, 1), repeat=steps):
            yield np.where(lost, steps, form["outages"]), chances[(0, *lost[:-1]), lost].prod()
        return
    outcomes = [outcome for outcome in (*enumerate(form), (steps, 1 - sum(form))) if outcome[1] > 1e-9]
    for drawn in itertools.product(outcomes, repeat=steps):
        yield [lag for lag, _ in drawn], np.prod([chance for _, chance in drawn])


def newest_messages(lag, steps, first):
    """The chance of each sequence of the newest message's number. The message `first` is there from the start."""
    found = Counter()
    for lags, chance in fates(lag, steps - first - 1):
        arrived = (
            [sent for sent, own in enumerate(lags, first + 1) if own < len(lags) and sent + own <= now]
            for now in range(steps)
        )
        found[tuple(max([first, *numbers]) for numbers in arrived)] += chance
    return found


@pytest.mark.parametrize(
    ("action", "sensor"),
    [
        (Lag((0.5, 0.3)), Lag((0.6, 0.4))),
        (Lag((0.2, 0.8)), Lag((0.6,))),
        (Lag((0.3, 0, 0.7)), Lag()),
        (Lag.outages(1, 0.2, 0.4), Lag.outages(0, 0.3, 0.5)),
        (Lag((0.5, 0.5)), Lag.outages(1, 0.6, 0.9)),
    ],
)
def test_brute_force_finds_the_same_optimum(action, sensor):
    """x⁺ = 1.2 x + v from x = 1. There is one action for everything that the agent can know, found by least squares."""
    steps, discount, effort = 6, 0.2, 0.1
    known, entries, targets = {}, [], []
    scenarios = itertools.product(newest_messages(action, steps, -1).items(), newest_messages(sensor, steps, 0).items())
    for (held, chance), (read, other) in scenarios:
        actions = [known.setdefault((read[: k + 1], held[: read[k]]), len(known)) for k in range(steps)]
        for k in range(steps):
            weight = np.sqrt(chance * other * discount**k)
            pushes = [(j, actions[held[j]]) for j in range(k + 1) if held[j] >= 0]
            entries += [(len(targets), sent, weight * 1.2 ** (k - j)) for j, sent in pushes]
            entries += [(len(targets) + 1, sent, weight * effort**0.5) for j, sent in pushes if j == k]
            targets += [-weight * 1.2 ** (k + 1), 0.0]
    rows, columns, values = zip(*entries, strict=True)
    matrix = csr_array((values, (rows, columns)), (len(targets), len(known)))
    normal = (matrix.T @ matrix).tocsc()
    normal.setdiag(normal.diagonal() * (1 + 1e-10) + 1e-30)
    least = np.sum((matrix @ spsolve(normal, matrix.T @ targets) - targets) ** 2)

    step, lags = np.array([[1.2, 1.0]]), Lags(action, sensor)
    system = JumpSystem(step[None], (step.T @ step + np.diag([0, effort]))[None], lags, lags.memory, discount)
    assert system.policy_iteration()[-1].P[0, 0, 0, 0, 0] == pytest.approx(least, rel=2e-4)


@pytest.mark.parametrize("name", ["action_lag", "sensor_lag"])
def test_losses_can_be_borne_up_to_the_known_bound(name):
    """A scalar plant that grows by a a step needs a chance of loss below 1 / a² (Schenato et al. 2007)."""
    keywords = {"system": DelaySystem(np.log(1.5), B=1.0), "dt": 1.0}
    OptimalAgent(gym.make(LINEAR, **keywords, **{name: [1 - 0.9 / 1.5**2]}))
    with pytest.raises(StabilityError, match="mean square"):
        OptimalAgent(gym.make(LINEAR, **keywords, **{name: [1 - 1.1 / 1.5**2]}))


@pytest.mark.parametrize(
    ("env_id", "later", "room", "slack"),
    [
        ("StickBalancing", 0.25, {}, 1e-6),
        ("Heater", 17, {"window": 45}, 0.01),
        ("PendulumSwingUp", 0.3, {}, 1e-4),
    ],
)
def test_under_a_fixed_lag_the_reference_is_that_of_a_longer_delay(env_id, later, room, slack):
    lagged, late = (gym.make(f"tddp/{env_id}-v0", **room, **way) for way in ({"action_lag": 2}, {"input_delay": later}))
    ours, theirs = (evaluate(OptimalAgent(env), env, 6) for env in (lagged, late))
    # The longer delay also pays for the last two inputs, which never act.
    assert ours.excess_over(theirs) == pytest.approx(0, abs=slack + 1e-3)


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("Turning", "Optimum"),
        ("Milling", "Optimum"),
        ("Congestion", "Best known"),
        ("MetalCuttingNonlinear", "Best known"),
    ],
)
def test_a_reference_that_is_not_exact_says_so(name, label):
    assert reference_label(EnvSpec(f"tddp/{name}-v0", LAGS)) == label


@pytest.mark.parametrize("env_id", LAGGED_ENVS)
def test_no_design_for_a_fixed_lag_comes_near_on_the_named_envs(env_id, tmp_path):
    assert best_fixed_lag(EnvSpec(env_id))[1] > 0.3
    loaded = load_agent(OptimalAgent(EnvSpec(env_id).rescaled().make()).save(tmp_path / "best"))
    assert excess_cost(loaded, env_id, 5) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_under_a_fixed_action_lag_prediction_gives_the_gains_of_the_coupled_equations(seed):
    random, phases = np.random.default_rng(seed), 1 + seed % 3
    transitions, roots = random.normal(0, 0.6, (phases, 2, 4)), random.normal(size=(phases, 4, 4))
    lags = Lags(Lag.fixed(seed % 4), Lag((0.3, 0.3, 0.35)) if seed % 2 else Lag.fixed(2))
    problem = transitions, roots @ roots.mT, lags, lags.memory, (1.0, 0.9)[seed > 2]
    coupled = JumpSystem(*problem).policy_iteration(1e-8)[-1].improved
    assert optimal_gains(*problem)[:, :, 0] == pytest.approx(coupled[:, :, -1], abs=1e-5)


def test_a_long_fixed_lag_costs_what_the_same_input_delay_does():
    plant = {"system": DelaySystem(0.05, -0.2, 1.0, 0.5), "episode_duration": 60}
    late = plant | {"system": DelaySystem(0.05, -0.2, 1.0, 0.5, 128 * 0.05)}
    lagged, late = gym.make(LINEAR, **plant, action_lag=128), gym.make(LINEAR, **late)
    assert evaluate(OptimalAgent(lagged), lagged, 5).costs == pytest.approx(
        evaluate(OptimalAgent(late), late, 5).costs, rel=1e-4
    )
    assert gym.make("tddp-rl/MetalCutting-v1", action_lag=200, sensor_lag=50).unwrapped.task.action_memory == 250


def test_a_long_solve_shows_progress(monkeypatch, caplog):
    monkeypatch.setattr(jump, "_PATIENCE", 0.0)
    expected_cost([1, 0], **FALLING, action_lag=[0.5, 0.5])
    assert "sweeps over 2 modes" in caplog.text
