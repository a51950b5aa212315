"""Choosing the ARX model's window, and refusing a log in which none shows the plant."""

import numpy as np

from agents.common.data import Trajectories
from agents.common.identify.arx import peak_lag
from agents.common.identify.excitation import MIN_EXCITATION
from tddp_gym.errors import LearningError

from .output_arx import OutputArx, fit_output_arx
from .timescale import most_lags, usual_lags

STEP_THE_SET_POINT = "Step the set point up and down a few times, or put the loop in manual and step the input."
FEEDBACK_ONLY = (
    "The inputs follow from the outputs, so the log shows the controller that ran and not the plant. "
    + STEP_THE_SET_POINT
)
# Fewer steps leave no window and no test of it.
FEWEST_STEPS = 30
# The inputs must make an output e¹⁵ times as likely. Chance gave up to e¹³ on 200 logs in which they had no effect.
CLEAR_EFFECT = 15.0
# With less of their innovation independent of the outputs, the inputs count as pure feedback.
LEAST_EXCITATION = 0.02
# The window must go on for this many lags after the inputs' strongest one, or as long again.
_LAGS_AFTER_PEAK = 12
# The static gain's sign must hold on all but one of so many draws, spread this much wider than the posterior.
_SIGN_DRAWS, _SIGN_WIDENING = 24, 2.0
# A window that shows less than this share of the inputs' effect has lost the dead time, or an echo.
_KEPT_EFFECT = 0.8


def require_usable(data: Trajectories) -> None:
    if data.steps < FEWEST_STEPS:
        raise LearningError(f"The data are too short: {data.steps} steps, and at least {FEWEST_STEPS} are needed.")
    signals = data.stacked()
    for name, span in zip(data.signal_names, np.ptp(signals, axis=0), strict=True):
        if not span:
            raise LearningError(
                f"{name} never changes, so the data show nothing of it. Leave it out, or move it; "
                "a step test must include a row from before the step."
            )
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(signals[:, data.n_states :].T)))[0] < (10 * MIN_EXCITATION) ** 2:
        raise LearningError(
            "One input follows from another, so the data do not show the effect of each. "
            "Excite the plant with an independent random signal on every input."
        )


def _problem(arx: OutputArx, data: Trajectories, lags: int, track: bool) -> str | None:
    """Why a fit that could choose from so many `lags` does not show the plant, if it does not."""
    if arx.excitation < LEAST_EXCITATION:
        return FEEDBACK_ONLY
    silent = [name for name, effect in zip(data.signal_names, arx.effects, strict=False) if effect < CLEAR_EFFECT]
    if len(silent) >= (1 if track else data.n_states):
        return (
            f"The data show no clear effect of the inputs on {' or '.join(silent)} within {lags * data.dt:.3g} s. "
            "Check the columns, or record more rows with larger moves of the input. In automatic, step the set point."
        )
    peak = peak_lag(arx.plant() * arx.sizes / arx.sizes[: data.n_states, None])
    if lags - peak < min(peak, _LAGS_AFTER_PEAK):
        return (
            f"The inputs take about {peak * data.dt:.3g} s to act, which is too near the longest memory that "
            f"can be fitted, {lags * data.dt:.3g} s. Record more rows, or use a longer `window` if you gave one."
        )
    return None


def _opposite_signs(arx: OutputArx, widening: float) -> int:
    """How many of the drawn plants do not end up moving the way that the likeliest does, as integral action needs."""
    p, plants = len(arx.innovation), (arx.plant(), *arx.draws(_SIGN_DRAWS, widening))
    likeliest, *drawn = (plant[:, :, p:].sum(0) * arx.sizes[p:] for plant in plants)
    ratios = np.linalg.eigvals(np.array(drawn) @ np.linalg.pinv(likeliest)).real
    return int(np.count_nonzero(ratios.min(1) <= 0))


def _has_clear_static_gain(arx: OutputArx) -> bool:
    return _opposite_signs(arx, _SIGN_WIDENING) <= 1


def require_static_gain(arx: OutputArx) -> None:
    if _opposite_signs(arx, 1.0) > 1:
        raise LearningError(
            "The data do not show which way the outputs end up moving when an input is held, so no set point can be "
            "held. Hold the inputs for longer at a time, or leave out `track` if the outputs only show changes."
        )


def choose_window(data: Trajectories, room: int, track: bool) -> tuple[OutputArx, int]:
    """The fit, and how many lags it could choose from. The longest window is tried only if the usual one fails."""
    for lags in sorted({min(usual_lags(data), room), min(most_lags(data), room)}):
        arx = fit_output_arx(data, lags)
        if (problem := _problem(arx, data, lags, track)) is None:
            break
    else:
        raise LearningError(problem)
    if not track or _has_clear_static_gain(arx):
        return arx, lags
    # Far lags leave room for slow modes that a log this long cannot pin down, and that blur the static gain.
    for shorter in (max(lags // 2, 1), max(lags // 4, 1)):
        simpler = fit_output_arx(data, shorter)
        shows_as_much = (simpler.effects > _KEPT_EFFECT * arx.effects).all()
        if shows_as_much and _has_clear_static_gain(simpler) and not _problem(simpler, data, shorter, track):
            return simpler, shorter
    return arx, lags
