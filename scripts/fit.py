"""tddp fit"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from matplotlib.figure import Figure
from tyro.conf import Positional, arg

from agents import ADPAgent, IdentifiedLQRAgent
from agents.common.analysis.loop import response_length, step_responses
from agents.common.analysis.report import DoubtWarning
from agents.common.io.progress import showing_stages
from agents.common.io.tables import markdown
from agents.learning.learner import Learner
from agents.logs.deploy.actuator import Actuator
from agents.logs.pid.proposal import PID
from agents.logs.sources import is_table
from agents.logs.usual_step import UsualStep
from agents.outputs.timescale import require_few_signals
from tddp_gym import TddpWarning
from tddp_gym.errors import InvalidInputError, LearningError
from tddp_scripts.output.command import run_command
from tddp_scripts.output.export_flags import ExportFlags
from tddp_scripts.output.feedforward_summary import feedforward_summary
from tddp_scripts.output.fit_figure import fit_figure
from tddp_scripts.output.flag_groups import with_flag_groups
from tddp_scripts.output.flags import naming_flags, parse_numbers, with_flags
from tddp_scripts.output.log_flags import LogFlags, listed
from tddp_scripts.output.pid_summary import pid_summary, proposals
from tddp_scripts.output.plots import kernel_figure


def _gains(learner: Learner, delay_estimated: bool, input_delay_estimated: bool) -> tuple[str, Figure]:
    gain, names, n = learner.gain, learner.signal_names, learner.task.n_states
    assert gain is not None
    theta = np.linspace(-gain.space.state_basis.span, 0, 5 if gain.space.state_basis.size else 0)
    terms = {"K0": gain.K0, **{f"K1({point:.4g})": gain.K1(point) for point in theta}}
    rows = [[u, term, *(f"{v:.5g}" for v in K[i])] for i, u in enumerate(names[n:]) for term, K in terms.items()]
    timing = [f"dt = {learner.task.dt:g} s", f"delay = {learner.delay} s{' (estimated)' if delay_estimated else ''}"]
    if input_delay_estimated or any(learner.task.input_delays):
        late = ", ".join(f"{delay:g}" for delay in learner.task.input_delays)
        timing.append(f"input delay = {late} s{' (estimated)' if input_delay_estimated else ''}")
    return f"{', '.join(timing)}\n\n{markdown(['Input', 'Gain', *names[:n]], rows)}", kernel_figure(gain, names)


def _window(learner: Learner) -> str:
    task, signals = learner.task, learner.data.stacked()
    columns = zip(learner.signal_names, signals.mean(0), np.append(np.diag(task.Q), np.diag(task.R)), strict=True)
    table = markdown(
        ["Signal", "Mean", "Weight"], ([name, f"{mean:.5g}", f"{weight:.3g}"] for name, mean, weight in columns)
    )
    purpose = "holds set points" if learner.track else "damps deviations; --track would hold set points"
    return f"dt = {task.dt:g} s. The controller reads the last {task.window:g} s, and {purpose}.\n\n{table}"


def _saturations(learner: Learner, tunings: Sequence[PID], step: UsualStep, results: ExportFlags) -> list[str]:
    """Return a warning for each controller that is written and meets its limits after a usual step."""
    models, control_law, p = learner.result.models, learner.result.control_law, learner.task.n_states
    assert models is not None
    assert control_law is not None
    moves = step_responses(models.best.plant(), control_law, response_length(control_law))[:, p:, :p]
    by_name = {"the full controller" if tunings else "the controller": moves}
    if tunings and (responses := tunings[-1].performance.responses) is not None:
        by_name["the PID"] = responses[0, 1, :, None, None]
    limits = Actuator(learner.task.n_inputs, **results.actuator()).limits
    found = {name: step.saturation(moves, limits, learner.signal_names) for name, moves in by_name.items()}
    return [f"Under {name}, {text}" for name, text in found.items() if text]


@naming_flags
@with_flag_groups
@showing_stages()
def fit(
    files: Positional[tuple[str, ...]],
    delay: str | None = None,
    states: str = "",
    inputs: str = "",
    Q: Annotated[str | None, arg(name="Q")] = None,
    R: Annotated[str | None, arg(name="R")] = None,
    agent: Literal["adp", "identified-lqr"] = "adp",
    window: float | None = None,
    input_delay: float | Literal["estimate"] = 0.0,
    max_input: float | None = None,
    input_timing: Literal["follows", "precedes"] | None = None,
    keep_spikes: bool = False,
    outputs: str = "",
    track: bool = False,
    speed: float = 1.0,
    *,
    log: LogFlags,
    results: ExportFlags,
) -> None:
    """Learn a controller from logged data. If its verdict is "failed", nothing is written.

    Most logs need only --outputs and --inputs, and --track to hold a set point.

    Args:
        files: text logs, Excel workbooks, MATLAB files, NPZ files or Minari data sets.
        delay: the state delay in seconds; several with commas; or "estimate", together with --window.
            With --input-delay, none by default.
        states: a log's state columns, with commas: names, or numbers counted from 1.
        inputs: a log's input columns. Each row's input is held until the next row.
        Q: the states' weights: the diagonal with commas, or rows joined by semicolons.
        R: the inputs' weights, likewise.
        agent: model-free ADP, or least squares followed by the optimum.
        window: the seconds of history that the controller reads; by default the delay.
            It bounds the search for an estimated delay.
        input_delay: the seconds that an input takes to act, or "estimate".
        max_input: the input that an action of 1 stands for; by default the largest in the data.
        input_timing: "follows" if a row's input acts after the row, "precedes" if it led to the row.
            By default it follows, and a log that shows otherwise is refused.
        keep_spikes: leave isolated spikes in the states as they are.
        outputs: the measured columns, in place of --states where they are not the whole state.
            No delay is needed then, and --Q and --R are chosen unless given.
        track: hold the outputs at set points, with no steady error. --setpoints and --pid imply it.
        speed: with --outputs, above 1 for a faster controller and below 1 for a gentler one.
    """
    if not files:
        raise InvalidInputError("Name at least one file of data.")
    if states and outputs:
        raise InvalidInputError("Give --states if the columns are the whole state, or else --outputs; not both.")
    if not (states or outputs) and is_table(Path(files[0])):
        raise InvalidInputError("Name the log's measured columns with --outputs, or its whole state with --states.")
    if states and (log.setpoints or log.disturbances or results.pid):
        raise InvalidInputError("--setpoints, --disturbances and --pid go with --outputs, in place of --states.")
    if outputs:
        # Reading hundreds of columns takes a while.
        require_few_signals(len(listed(outputs)), len(listed(inputs)))
    data = log.read(files, states or outputs, inputs)
    results.check(files, data.n_states, data.n_inputs)
    track = track or results.pid
    lag = delay if delay == "estimate" else parse_numbers("--delay", delay)
    if is_table(Path(files[0])) and log.dt is None and isinstance(lag, np.ndarray) and 0 < lag.max() < data.dt:
        raise InvalidInputError(
            f"{files[0]}: the time stamps are {data.dt:g} apart, more than the delay. "
            "If they are not in seconds, or to confirm that they are, give the period in seconds with --dt."
        )
    weights = {"Q": parse_numbers("--Q", Q), "R": parse_numbers("--R", R)}
    try:
        with warnings.catch_warnings():
            # The report below has the problems.
            warnings.simplefilter("ignore", DoubtWarning)
            learner = (ADPAgent if agent == "adp" else IdentifiedLQRAgent).from_data(
                None if outputs else data,
                outputs=data if outputs else None,
                track=track,
                speed=speed,
                **weights,
                delay=lag,
                window=window,
                input_delay=input_delay,
                max_input=max_input,
                input_timing=input_timing,
                keep_spikes=keep_spikes,
            )
        tunings = proposals(learner, results.pid_dt) if results.pid else []
    except LearningError as error:
        raise LearningError(f"{', '.join(files)}: {error}") from None
    models, control_law = learner.result.models, learner.result.control_law
    if models is None or control_law is None:
        summary, figure = _gains(learner, delay == "estimate", input_delay == "estimate")
    else:
        summary, figure = _window(learner), fit_figure(learner.result, learner.data, learner.track, results.bounds())
    print(f"{summary}\n\n{with_flags(str(learner.report), fit)}\n")
    if tunings:
        print(f"{with_flags(pid_summary(tunings, data, learner.report.problems), fit)}\n")
    if models is not None and (feedforward := (tunings[-1] if tunings else learner.result).feedforward):
        print(f"{feedforward_summary(feedforward, models)}\n")
    step = UsualStep.of(learner.data) if learner.track else None
    for saturation in () if step is None else _saturations(learner, tunings, step, results):
        warnings.warn(saturation, TddpWarning, stacklevel=1)
    results.write(learner, figure, "K1" if models is None else "fit", tunings, step)


def main(argv: Sequence[str] | None = None) -> None:
    run_command(fit, argv, "fit")


if __name__ == "__main__":
    main()
