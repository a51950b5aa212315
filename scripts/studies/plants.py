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


def lag(time_constant: float, input_delay: float = 0.0) -> EnvSpec:
    """x' = (u − x) / T with Q = 100, which asks the controller to settle within a step."""
    return linear_env(DelaySystem(-1 / time_constant, 0.0, 1 / time_constant, 0.0, input_delay), Q=100.0)


def turning(hertz: float, dt: float, rpm: float) -> EnvSpec:
    """Chatter in SI units, 8 mm deep, with only the position weighted. The figures are from leekunhwee/Dynamics."""
    omega, stiffness = 2 * np.pi * hertz, 2.26e8 / 0.75
    push = omega**2 / stiffness
    cut = push * 1e9 * 0.008
    A, Ad = np.array([[0, 1], [-(omega**2) - cut, -0.024 * omega]]), cut * np.eye(2, k=-1)
    system = DelaySystem(A, Ad, [0, push], 60 / rpm)
    return linear_env(system, dt=dt, Q=[1e12, 0], R=1e-4, max_input=1e7, episode_duration=600 * dt)


FAST_PLANTS = {
    **{f"x' = (u − x) / {constant}": lag(constant) for constant in (0.1, 0.05, 0.025, 0.01)},
    "x' = (u(t − 0.12) − x) / 0.05": lag(0.05, 0.12),
    "250 Hz tool at 10 kHz": turning(250, 1e-4, 5516),
    "900 Hz tool at 5 kHz": turning(900, 2e-4, 10_000),
    "1,800 Hz tool at 5 kHz": turning(1_800, 2e-4, 10_000),
}


def large_plant(n: int, seed: int) -> EnvSpec:
    """Dense random matrices with a few unstable roots, one input for every five states, and a delay of 1 s."""
    random = np.random.default_rng(seed)
    A, Ad = random.standard_normal((2, n, n)) / np.sqrt(n)
    system = DelaySystem(A - 0.8 * np.eye(n), 0.5 * Ad, random.standard_normal((n, -(-n // 5))), 1.0)
    return linear_env(system, max_input=1e4, episode_duration=20.0)


def random_plant(seed: int) -> EnvSpec:
    """Up to 5 states in units that differ by up to 1e4, up to 3 inputs, full Q and R, and no initial gain.

    Dense random matrices are stabilisable with probability one. About a third are shifted to be stable.
    """
    random = np.random.default_rng(seed)
    n = int(random.integers(1, 6))
    m = int(random.integers(1, min(n, 3) + 1))
    A, Ad, state_root = random.standard_normal((3, n, n)) / np.sqrt(n)
    if random.random() < 1 / 3:
        A -= 1.5 * np.eye(n)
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
