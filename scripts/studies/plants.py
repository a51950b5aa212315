"""Plants to measure the learners on, beyond the paper's two."""

import numpy as np

from agents.env_spec import EnvSpec
from tddp_gym import DelaySystem

_OSCILLATOR, _FORCE = [[0.0, 1.0], [-4.0, 0.2]], [0.0, 1.0]
_ECHO, _DRAG = [[0.0, 0.0], [1.0, 0.3]], [[0.3, 0.0], [0.0, 0.5]]


def linear_env(system: DelaySystem, **keywords: object) -> EnvSpec:
    return EnvSpec("tddp/LinearDelay-v0", {"system": system, **keywords})


UNSTABLE_SCALAR = linear_env(DelaySystem(1.0, 1.0, 1.0, 1.0))
GENERAL_DELAYS = {
    "two state delays, 1.3 and 0.43 s": linear_env(DelaySystem(_OSCILLATOR, [_ECHO, _DRAG], _FORCE, [1.3, 0.43])),
    "state delay 0.77 s, input delay 0.33 s": linear_env(DelaySystem(_OSCILLATOR, _ECHO, _FORCE, 0.77, 0.33)),
    "both shorter than dt, 0.02 and 0.013 s": linear_env(DelaySystem(_OSCILLATOR, _ECHO, _FORCE, 0.02, 0.013)),
    "no delay": linear_env(DelaySystem(_OSCILLATOR, _ECHO, _FORCE, 0.0)),
    "x' = x + u(t − 0.5)": linear_env(DelaySystem(1.0, 0.0, 1.0, 0.0, 0.5)),
    "x' = −x − 2x(t − 8) + u": linear_env(DelaySystem(-1.0, -2.0, 1.0, 8.0), episode_duration=60.0),
}


def random_plant(seed: int) -> EnvSpec:
    """Up to 5 states in units that differ by up to 1e4, up to 3 inputs, full Q and R, and no initial gain.

    Dense random matrices are stabilisable with probability one. About a third are shifted to be stable.
    """
    random = np.random.default_rng(seed)
    n = int(random.integers(1, 6))
    m = int(random.integers(1, min(n, 3) + 1))
    A, Ad, state_root = random.standard_normal((3, n, n)) / np.sqrt(n)
    A -= 1.5 * (random.random() < 1 / 3) * np.eye(n)
    B, input_root = random.standard_normal((n, m)), random.standard_normal((m, m)) / np.sqrt(m)
    units = 10 ** random.permutation(np.linspace(-2, 2, n))
    similar = np.outer(units, 1 / units)
    return linear_env(
        DelaySystem(A * similar, 0.5 * Ad * similar, B * units[:, None], random.uniform(0.2, 2.0)),
        Q=(state_root @ state_root.T + 0.1 * np.eye(n)) / np.outer(units, units),
        R=input_root @ input_root.T + 0.2 * np.eye(m),
        max_input=1e4,
        episode_duration=30.0,
    )
