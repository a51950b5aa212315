"""Numbers that a logger writes in place of a reading, such as −127 or 9999."""

import numpy as np

from tddp_gym.validation import Array

# Instruments report an overload as 9.9e37, and others the largest float.
_OVERLOAD = 1e30
_ALL_NINES = (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99_999, 99_999.9, 999_999, 9_999_999)
_INTEGER_ENDS = (32_767, 32_768, 3_276.7, 3_276.8, 327.67, 327.68, 65_535, 6_553.5, 655.35, 2**31 - 1, 2**31, 2**32 - 1)
_USUAL = (-127, -99, -99.9, -99.99, *(sign * code for code in _ALL_NINES + _INTEGER_ENDS for sign in (1, -1)))
# A code is reached by a jump this many times the signal's own largest steps.
_JUMP = 5.0
_MOST_SHARE = 0.5
_MOST_CODES = 4


def _is_usual(value: float) -> bool:
    return bool(np.isclose(value, _USUAL, rtol=1e-7, atol=0).any())


def _is_code(value: float, signal: Array, joined: np.ndarray, suspects: list[float], measured: bool) -> bool:
    """Whether `value`, an extreme of the signal, is no reading. Steps to other `suspects` do not count as ordinary."""
    at, ordinary = signal == value, ~np.isin(signal, suspects)
    steps = np.abs(np.diff(signal))
    ordinary_steps = steps[joined & ordinary[:-1] & ordinary[1:]]
    if at.mean() > _MOST_SHARE or not ordinary_steps.any():
        return False
    span, distance = np.ptp(signal[ordinary]), np.abs(signal[ordinary] - value).min()
    if not measured:
        # An input may jump anywhere within its range.
        return _is_usual(value) and distance > 2 * span
    largest = np.quantile(ordinary_steps[ordinary_steps > 0], 0.995)
    if _is_usual(value):
        return bool(distance > _JUMP * largest)
    # Any other value must recur, always come by a jump, and interrupt a signal that otherwise moves gradually.
    entered, edges = at[1:] & ~at[:-1], joined & (at[1:] != at[:-1])
    interrupts = at.sum() > 1 and not at[0] and joined[entered].all()
    return bool(interrupts and steps[edges].min() > _JUMP * largest and min(span, distance) > _JUMP * largest)


def find_codes(signal: Array, joined: np.ndarray, measured: bool) -> list[float]:
    """The fault codes in a signal of finite values, which is `measured` or else an input."""
    levels = np.unique(signal)
    codes = levels[np.abs(levels) >= _OVERLOAD].tolist()
    usual = [level for level in (*levels[:_MOST_CODES], *levels[-_MOST_CODES:]) if _is_usual(level)]
    for _ in range(_MOST_CODES):
        if len(left := levels[~np.isin(levels, codes)]) < 3:
            break
        extremes = left[[0, -1]].tolist()
        found = [value for value in extremes if _is_code(value, signal, joined, [value, *codes, *usual], measured)]
        if not found:
            break
        codes += found
    return codes
