"""Steps a second, resets included, beside Gymnasium's own envs."""

import importlib.util
import time
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from agents.common.io.progress import progress_bar
from tddp_gym import DelaySystem
from tddp_gym.envs import named_plants
from tddp_gym.wrappers import Lagged

from .adaptive import linear_dynamics, solve_adaptively

CUTTING = "tddp/MetalCutting-v0"
_BATCH, _VARIED_BATCH = 1_024, 256
_ROUNDS = 5
_LAGS: dict[str, Any] = {"action_lag": [0.1, 0.3, 0.3, 0.2], "sensor_lag": [0.3, 0.3, 0.3]}
# Runs a stretch of work, and returns how many env steps it was.
_Work = Callable[[], int]
Row = dict[str, str]


def _single(env_id: str, **keywords: Any) -> _Work:
    return _episodes(gym.make(env_id, **keywords))


def _episodes(env: gym.Env) -> _Work:
    env.action_space.seed(0)
    action = env.action_space.sample()

    def episode() -> int:
        env.reset()
        steps = 1
        while not any(env.step(action)[2:4]):
            steps += 1
        return steps

    return episode


def _vector(env_id: str, batch: int, **keywords: Any) -> _Work:
    envs = gym.make_vec(env_id, batch, "vector_entry_point", **keywords)
    envs.action_space.seed(0)
    envs.reset(seed=0)
    actions = envs.action_space.sample()

    def episodes() -> int:
        # As long as an episode of the cutting env, and the step that resets it.
        for _ in range(201):
            envs.step(actions)
        return 200 * batch

    return episodes


def _without_resets(batch: int, **keywords: Any) -> _Work:
    envs = gym.make_vec(CUTTING, batch, episode_duration=1e6, **keywords)
    envs.reset(seed=0)
    actions = np.zeros((batch, 1))
    return lambda: sum(len(envs.step(actions)[1]) for _ in range(20))


def _copying(batch: int) -> _Work:
    observations = np.ones((batch, gym.make(CUTTING).get_wrapper_attr("task").observation_size))
    return lambda: sum(len(observations.copy()) for _ in range(200))


def _adaptive() -> tuple[_Work, float, float]:
    """The solver at the loosest tolerance that matches the simulator, and the errors of both."""
    env: Any = gym.make(CUTTING).unwrapped
    actions = np.random.default_rng(0).uniform(-1, 1, (200, 1))

    def history(theta: float) -> np.ndarray:
        return 50 * np.sin(np.array([7.0, 3.0]) * theta + 1)

    def solve(tolerance: float) -> np.ndarray:
        inputs = env.task.max_input * actions
        return solve_adaptively(linear_dynamics(env.system), env.system.delays, env.task, history, inputs, tolerance)[0]

    def error(states: np.ndarray) -> float:
        return float(np.abs(states - exact).max() / np.abs(exact).max())

    exact = solve(3e-14)
    env.reset(options={"history": history})
    ours = error(np.array([env.step(action)[0][-2:] for action in actions]))
    tolerance = next((10.0**-digits for digits in range(3, 13) if error(solve(10.0**-digits)) <= ours), 1e-13)
    return lambda: len(solve(tolerance)), ours, error(solve(tolerance))


def _rates(works: Mapping[str, _Work], seconds: float) -> dict[str, float]:
    """The best of several rounds. They are interleaved, so that a busy spell hits all alike."""
    best, spent = dict.fromkeys(works, 0.0), dict.fromkeys(works, 0.0)
    with progress_bar("timing", _ROUNDS * len(works)) as advance:
        for name in [*works] * _ROUNDS:
            advance(1)
            # A case whose least work takes far longer than was asked for gets fewer rounds.
            if spent[name] > 2 * seconds:
                continue
            start, steps = time.perf_counter(), 0
            while not steps or time.perf_counter() - start < seconds / _ROUNDS:
                steps += works[name]()
            elapsed = time.perf_counter() - start
            best[name], spent[name] = max(best[name], steps / elapsed), spent[name] + elapsed
    return best


def _chain(n: int) -> DelaySystem:
    return DelaySystem(-np.eye(n) + np.eye(n, k=-1), -0.3 * np.eye(n), np.eye(n, 1), 1.3)


def measure_speed(seconds: float) -> list[Row]:
    """Each row is a case, its rate, and its ratio to a case measured in the same run."""
    solver, our_error, solver_error = _adaptive()
    pendulum, cartpole, copying = "Pendulum-v1", f"CartPole-v1 × {_BATCH}", f"copying {_BATCH} observations"
    single, vector = "cutting", f"cutting × {_BATCH}"
    steady = f"cutting × {_VARIED_BATCH} without resets"
    adaptive = f"adaptive DOP853 (error {solver_error:.0e}; ours {our_error:.0e})"
    cases: list[tuple[str, _Work, tuple[str, ...]]] = [
        (pendulum, _single(pendulum), ()),
        (single, _single(CUTTING), (pendulum, adaptive)),
        (cartpole, _vector("CartPole-v1", _BATCH), ()),
        (copying, _copying(_BATCH), ()),
        (vector, _vector(CUTTING, _BATCH), (cartpole, copying)),
        (adaptive, solver, ()),
        ("cutting, random lags", _single(CUTTING, **_LAGS), (single,)),
        (f"{vector}, random lags", _vector(CUTTING, _BATCH, **_LAGS), (vector,)),
        (f"{pendulum} under Lagged, random lags", _episodes(Lagged(gym.make(pendulum), *_LAGS.values())), (pendulum,)),
        (steady, _without_resets(_VARIED_BATCH), ()),
        (f"{steady}, all parameters varied", _without_resets(_VARIED_BATCH, variation=0.1), (steady,)),
        *((f"cutting × {batch}", _vector(CUTTING, batch), (vector,)) for batch in (16, 128, 8_192)),
        *(
            (f"cutting, {samples} samples a window", _single(CUTTING, dt=1.3 / (samples - 1)), (single,))
            for samples in (131, 651, 2_601)
        ),
        *((f"{n} states", _single("tddp/LinearDelay-v0", system=_chain(n)), (single,)) for n in (4, 16, 64)),
    ]
    for env in named_plants()[1:]:
        name = env.removeprefix("tddp/").removesuffix("-v0")
        cases += [(name, _single(env), (pendulum,)), (f"{name} × {_BATCH}", _vector(env, _BATCH), (cartpole,))]
    if importlib.util.find_spec("gymnax"):
        from .speed_in_jax import rollouts

        theirs, ours = f"gymnax's {pendulum} × {_BATCH}", f"{vector} in JAX"
        cases += [
            (theirs, rollouts(pendulum, _BATCH), ()),
            (ours, rollouts(CUTTING, _BATCH), (theirs, vector)),
            (f"{ours}, random lags", rollouts(CUTTING, _BATCH, **_LAGS), (ours,)),
        ]
    rates = _rates({name: work for name, work, _ in cases}, seconds)
    return [
        {
            "Case": name,
            "Steps a second": f"{float(f'{rates[name]:.3g}'):,.0f}",
            "Ratio": "; ".join(f"{rates[name] / rates[other]:.3g} × {other.split(' (')[0]}" for other in others),
        }
        for name, _, others in cases
    ]
