"""Figures as the tables print them."""

import numpy as np


def percent(share: float) -> str:
    if np.isnan(share):
        return "–"
    if np.isinf(share):
        return "diverged"
    value = round(100 * share, 6) + 0.0
    if abs(value) >= 100:
        return f"{value:,.0f}%" if abs(value) < 1e6 else f"{value:.2g}%"
    digits = 3 if abs(value) >= 1 else 2
    return np.format_float_positional(value, digits, fractional=False, trim="-") + "%"
