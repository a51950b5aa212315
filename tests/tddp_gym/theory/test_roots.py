import numpy as np
import pytest
from scipy.special import lambertw
from support import CUTTING, TRAFFIC, problem

from tddp_gym import DelaySystem, Gain, TddpWarning
from tddp_gym.basis import Basis, HistorySpace
from tddp_gym.theory import characteristic_roots, solve_lqr


def lambert_roots(a, b, tau, count):
    roots = a + lambertw(b * tau * np.exp(-a * tau), np.arange(-100, 101), tol=1e-15) / tau
    return np.array(sorted(roots, key=lambda s: (-round(s.real, 11), -s.imag))[:count])


@pytest.mark.parametrize(("a", "b", "tau"), [(0, -1, 1), (1, 1, 1), (-1, -2, 60), (-50, 20, 2), (-300, -900, 1e-3)])
def test_scalar_roots_are_lamberts(a, b, tau):
    roots = characteristic_roots(DelaySystem(a, b, 1, tau))
    assert len(roots) >= 20
    assert roots == pytest.approx(lambert_roots(a, b, tau, len(roots)), abs=1e-9, rel=1e-11)


def test_the_cutting_plant_chatters():
    assert characteristic_roots(problem(CUTTING)[0])[0] == pytest.approx(0.0170432717 + 3.2737692241j, abs=1e-9)


def test_a_long_delay_brings_no_false_root_and_hides_no_fast_one():
    roots = characteristic_roots(problem(CUTTING, tau=80)[0])
    assert np.abs(roots**2 + 0.1 * roots + 10.5 - 0.5 * np.exp(-80 * roots)).max() < 1e-9
    # Newton's method from a dense grid finds the same rightmost root.
    s = 1j * np.linspace(0.01, 8, 2000)
    with np.errstate(all="ignore"):
        for _ in range(200):
            s -= (s**2 + 0.1 * s + 10.5 - 0.5 * np.exp(-80 * s)) / (2 * s + 0.1 + 40 * np.exp(-80 * s))
    assert roots[0].real == pytest.approx(np.nanmax(s.real), abs=1e-9)


def test_the_published_delay_margin():
    # PIETOOLS' DDE example library, citing Gu, Kharitonov and Chen.
    A, Ad = [[-2, 0], [0, -0.9]], [[-1, 0], [-1, -1]]
    below, above = (characteristic_roots(DelaySystem(A, Ad, [0, 1], tau))[0].real for tau in (6.17257, 6.17259))
    assert below < 0 < above


def test_repeated_roots():
    assert characteristic_roots(DelaySystem(0, -1 / np.e, 1, 1))[:2] == pytest.approx([-1, -1], abs=1e-9)
    # s² − 2s + 2 − 2e^{−s} has a triple root at zero.
    triple = characteristic_roots(DelaySystem([[0, 1], [-2, 2]], [[0, 0], [2, 0]], [0, 1], 1))
    assert triple[:3] == pytest.approx([0, 0, 0], abs=1e-9)
    string = characteristic_roots(problem(TRAFFIC, n_drivers=4)[0])
    assert string[:6] == pytest.approx([0, 0] + 4 * [-0.0500887381 + 0.4545306622j], abs=1e-9)


def test_close_roots_stay_apart():
    roots = characteristic_roots(DelaySystem(np.diag([0, 1e-5]), -np.eye(2), [1, 1], 1))
    assert roots[[0, 2]] == pytest.approx([lambert_roots(1e-5, -1, 1, 1)[0], lambert_roots(0, -1, 1, 1)[0]], abs=1e-9)


def test_a_plant_with_few_roots():
    assert characteristic_roots(DelaySystem(np.diag([-1, -4]), [[0, 1], [0, 0]], [0, 1], 2)) == pytest.approx([-1, -4])
    assert characteristic_roots(DelaySystem(-1, -2, 1, 0), 3) == pytest.approx([-6])


def test_closed_loops():
    delayed = characteristic_roots(DelaySystem(1, 0, 1, 0, 0.4), 2)
    assert delayed == pytest.approx(lambert_roots(1, -2, 0.4, len(delayed)), abs=1e-9)
    s = characteristic_roots(DelaySystem(0, -1, 1, 1), Gain.from_kernel(2, lambda theta: 3, 1.5))
    assert len(s) >= 20
    assert np.abs(s + np.exp(-s) + 2 + 3 * (1 - np.exp(-1.5 * s)) / s).max() < 1e-8


def test_a_predictor_has_the_roots_of_the_loop_without_delay():
    def roots(delay):
        system = DelaySystem(-1, 0, 1, 0, delay)
        return characteristic_roots(system, solve_lqr(system, 1, 0.01).gain, count=1)

    assert roots(0.5)[0] == pytest.approx(-np.sqrt(101), abs=1e-8)
    with pytest.warns(TddpWarning, match="No root could be confirmed"):
        assert roots(20)[0].real < 0


def test_a_gain_that_reads_no_state_keeps_the_roots_of_its_own_loop():
    # u = −∫ 2 u(t + θ) dθ over one second has the roots of s + 2 − 2e^{−s}, but for zero.
    gain = Gain(HistorySpace(1, 1, Basis(), Basis((-1.0, 0.0), (1,))), np.array([[0.0, 2.0]]))
    roots = characteristic_roots(DelaySystem(-0.1, 0, 1, 0, 1), gain, count=5)
    assert roots == pytest.approx([-0.1, *lambert_roots(-2, 2, 1, 5)[1:]], abs=1e-9)
