"""What a known model gives: the optimum, the cost of a gain, policy iteration and roots."""

from .lqr import evaluate_gain, policy_iteration, solve_lqr
from .roots import characteristic_roots
from .solution import Solution

__all__ = ["Solution", "characteristic_roots", "evaluate_gain", "policy_iteration", "solve_lqr"]
