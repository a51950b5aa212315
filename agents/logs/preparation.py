"""Readying recorded data for a fit: their spikes, the timing of their inputs, and their dead time."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from agents.common.data import Trajectories
from agents.common.data.step_tests import first_steps, with_rest_before
from agents.common.identify.delay import estimate_input_delay
from agents.outputs.timescale import require_few_signals
from tddp_gym import Task, TddpWarning, validation
from tddp_gym.errors import InvalidInputError, LearningError

from .cleaning.feedback import require_excitation
from .cleaning.gaps import bridged
from .cleaning.input_timing import InputTiming, check_input_timing, with_input_timing
from .cleaning.spikes import without_spikes
from .identification import with_any_fault


def _tell(notices: Iterable[str]) -> None:
    for notice in notices:
        warnings.warn(notice, TddpWarning, stacklevel=4)


def prepare(
    data: Trajectories,
    base: Task | None,
    given: dict[str, Any],
    *,
    delay: Any,
    input_delay: Any,
    input_timing: InputTiming | None = None,
    keep_spikes: bool = False,
) -> tuple[Task, Trajectories]:
    """The task that the arguments of `from_data` describe, and the data to fit. Each change is told in a warning."""
    if isinstance(input_delay, str) and input_delay != "estimate":
        raise InvalidInputError(f'`input_delay` must be a time in seconds or "estimate", got {input_delay!r}.')
    estimate = isinstance(input_delay, str)
    known = None if estimate or not np.any(input_delay) else input_delay
    if delay is None and (estimate or known is not None) and (base or data.task) is None:
        delay = 0.0
    task = data.task_with(delay, {**given, "input_delay": known}, base)

    raw = with_input_timing(data, input_timing)
    data, spikes = (raw, ()) if keep_spikes else without_spikes(raw, task.inputs_in_flight)
    # Data that carry a task were recorded from an env, with its timing. A quick disturbance would pass for an input.
    if input_timing is None and data.task is None and not data.disturbance_names:
        _tell(check_input_timing(task, data))
    if estimate:
        found, notices = estimate_input_delay(task, data, None if given["window"] is None else task.window)
        task = replace(task, input_delay=found)
        _tell(notices)
        if not keep_spikes:
            data, spikes = without_spikes(raw, task.inputs_in_flight)
    _tell(f"{notice} Real peaks are kept with `keep_spikes=True`." for notice in spikes)
    return task, with_rest_before_step(task, data)


def prepare_outputs(
    data: Trajectories, base: Task | None, given: dict[str, Any], *, track: bool, speed: float, **cleaning: Any
) -> tuple[Task, Trajectories, dict[str, Any]]:
    """As `prepare`, with the rest of the `Objective`. A weight that nothing gives is one over the signal's variance."""
    speed, base = validation.number("speed", speed, positive=True), base or data.task
    if track and data.n_inputs < data.n_states:
        raise InvalidInputError(
            f"{data.n_inputs} input(s) cannot hold {data.n_states} outputs at set points. Name fewer outputs."
        )
    require_few_signals(data.n_states, data.n_inputs)
    # Data that carry a task were recorded from an env, under exploration.
    if data.task is None:
        data, added = bridged(data)
        _tell([f"Short gaps were bridged with straight lines, in {added:,} rows."] * bool(added))
        try:
            require_excitation(data)
        except LearningError as error:
            raise with_any_fault(error, data) from None
    # A task for states knows the weights and the limit, but its window is that of a delay.
    fixed_window = base is not None and base.outputs_only and not track and given["window"] is None
    signals = data.stacked()
    Q, R = np.split(1 / np.where(np.ptp(signals, axis=0) > 0, signals.var(0), 1.0), [data.n_states])
    known = {"Q": Q, "R": R} if base is None else {}
    known |= {name: value for name, value in given.items() if value is not None}
    plain = {"window": 0.0, "input_delay": 0.0, "outputs_only": True}
    task = data.task_with(0.0, plain | known | ({"window": base.window} if base and fixed_window else {}), base)
    data = prepare(data, replace(task, window=0.0), {"window": None}, delay=None, input_delay=0.0, **cleaning)[1]
    if not track:
        task, speed = replace(task, R=task.R / speed**2), 1.0
    choose_R = base is None and given["R"] is None
    return task, data, {"track": bool(track), "speed": speed, "choose_R": choose_R, "fixed_window": fixed_window}


def with_rest_before_step(task: Task, data: Trajectories) -> Trajectories:
    """A step test whose step comes too early to have a history, with the rest before it as that history."""
    rows, firsts = max(task.inputs_in_flight, task.n_samples - 1), first_steps(data)
    if firsts is None or max(firsts) >= rows or any(run.lead_in for run in data.episodes):
        return data
    if (rested := with_rest_before(data, rows)) is None:
        return data
    _tell(["The input steps at the start of the log, so the plant is taken to have been at rest before it."])
    return rested
