"""tddp fit"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from matplotlib.figure import Figure
from tyro.conf import Positional, arg

from agents import ADPAgent, IdentifiedLQRAgent
from agents.data import load_data, read_log
from agents.data.sources import combine, is_table
from agents.interface.controller import checked_limits
from agents.io.files import require_writable
from agents.io.storage import with_zip_suffix
from agents.io.tables import markdown
from agents.learning.learner import Learner
from tddp_gym import TddpWarning
from tddp_gym.errors import InvalidInputError, LearningError
from tddp_scripts.output.command import run_command
from tddp_scripts.output.fit_figure import fit_figure
from tddp_scripts.output.flags import naming_flags, with_flags
from tddp_scripts.output.plots import kernel_figure, save_figure


def _numbers(flag: str, text: str | None) -> Any:
    """A number, a list 1,2 or a matrix 1,0;0,2."""
    if text is None or (text == "estimate" and flag == "--delay"):
        return text
    try:
        return np.squeeze([[float(cell) for cell in row.split(",")] for row in text.split(";")])
    except ValueError:
        raise InvalidInputError(f"{flag} must be numbers such as 1.5 or 1,2 or '1,0;0,2', got {text!r}.") from None


def _gains(learner: Learner, delay_estimated: bool, input_delay_estimated: bool) -> tuple[str, Figure]:
    gain, names, n = learner.gain, learner.signal_names, learner.task.n_states
    assert gain is not None
    theta = np.linspace(-gain.space.state_basis.span, 0, 5 * bool(gain.space.state_basis.size))
    terms = {"K0": gain.K0, **{f"K1({point:.4g})": gain.K1(point) for point in theta}}
    rows = [[u, term, *(f"{v:.5g}" for v in K[i])] for i, u in enumerate(names[n:]) for term, K in terms.items()]
    timing = [f"dt = {learner.task.dt:g} s", f"delay = {learner.delay} s{' (estimated)' * delay_estimated}"]
    if input_delay_estimated or any(learner.task.input_delays):
        late = ", ".join(f"{delay:g}" for delay in learner.task.input_delays)
        timing.append(f"input delay = {late} s{' (estimated)' * input_delay_estimated}")
    return f"{', '.join(timing)}\n\n{markdown(['Input', 'Gain', *names[:n]], rows)}", kernel_figure(gain, names)


def _window(learner: Learner) -> str:
    task, signals = learner.task, learner.data.stacked()
    columns = zip(learner.signal_names, signals.mean(0), np.append(np.diag(task.Q), np.diag(task.R)), strict=True)
    table = markdown(
        ["Signal", "Mean", "Weight"], ([name, f"{mean:.5g}", f"{weight:.3g}"] for name, mean, weight in columns)
    )
    purpose = "holds set points" if learner.track else "damps deviations; --track would hold set points"
    return f"dt = {task.dt:g} s. The controller reads the last {task.window:g} s, and {purpose}.\n\n{table}"


@naming_flags
def fit(
    files: Positional[tuple[str, ...]],
    delay: str | None = None,
    states: str = "",
    inputs: str = "",
    Q: Annotated[str | None, arg(name="Q")] = None,
    R: Annotated[str | None, arg(name="R")] = None,
    out: Path = Path("controller.zip"),
    agent: Literal["adp", "identified-lqr"] = "adp",
    taps: Path | None = None,
    plot: Path | None = None,
    window: float | None = None,
    input_delay: float | Literal["estimate"] = 0.0,
    max_input: float | None = None,
    time: str | None = None,
    episode: str | None = None,
    dt: float | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    input_timing: Literal["follows", "precedes"] | None = None,
    keep_spikes: bool = False,
    outputs: str = "",
    track: bool = False,
    speed: float = 1.0,
    limits: str | None = None,
    export: Path | None = None,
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
        out: the file for the controller.
        agent: model-free ADP, or least squares followed by the optimum.
        taps: also write the controller as a CSV table of taps.
        plot: the figure; OUT-fit.png from outputs, and OUT-K1.png from states, by default.
        window: the seconds of history that the controller reads; by default the delay.
            It bounds the search for an estimated delay.
        input_delay: the seconds that an input takes to act, or "estimate".
        max_input: the input that an action of 1 stands for; by default the largest in the data.
        time: the time column, if it is not found by its name.
        episode: the column that tells runs apart, if it is not named episode.
        dt: the sampling period in seconds, for a log whose time stamps are missing, uneven or in another unit.
        decimal: the decimal mark, if the numbers leave it open.
        sheet: a workbook's sheet; by default the first that has the columns.
        input_timing: "follows" if a row's input acts after the row, "precedes" if it led to the row.
            By default it follows, and a log that shows otherwise is refused.
        keep_spikes: leave isolated spikes in the states as they are.
        outputs: the measured columns, in place of --states where they are not the whole state.
            No delay is needed then, and --Q and --R are chosen unless given.
        track: hold the outputs at set points, with no steady error.
        speed: with --outputs, above 1 for a brisker controller and below 1 for a gentler one.
        limits: the inputs' lowest and highest value for --export, as 0,100; for each input, as '0,100;0,50'.
        export: also write the controller as a C header.
    """
    if not files:
        raise InvalidInputError("Name at least one file of data.")
    out = with_zip_suffix(out)
    if states and outputs:
        raise InvalidInputError("Give --states if the columns are the whole state, or else --outputs; not both.")
    if not (states or outputs) and is_table(Path(files[0])):
        raise InvalidInputError("Name the log's measured columns with --outputs, or its whole state with --states.")
    for path in filter(None, (out, plot, taps, export)):
        require_writable(path, files)
    columns = [[name.strip() for name in names.split(",") if name.strip()] for names in (states or outputs, inputs)]
    parts = [
        read_log(file, *columns, time=time, episode=episode, dt=dt, decimal=decimal, sheet=sheet)
        if is_table(Path(file))
        else load_data(file, dt=dt)
        for file in files
    ]
    data, lag = combine(parts, files), _numbers("--delay", delay)
    if is_table(Path(files[0])) and dt is None and isinstance(lag, np.ndarray) and 0 < lag.max() < data.dt:
        raise InvalidInputError(
            f"{files[0]}: the time stamps are {data.dt:g} apart, more than the delay. "
            "If they are not in seconds, or to confirm that they are, give the period in seconds with --dt."
        )
    weights = {"Q": _numbers("--Q", Q), "R": _numbers("--R", R)}
    given = None if limits is None else np.transpose(_numbers("--limits", limits))
    lowest, highest = checked_limits(given, data.n_inputs)
    if limits is not None and export is None:
        warnings.warn(
            "--limits only goes into --export. In Python, give them to controller().", TddpWarning, stacklevel=1
        )
    try:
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
    except LearningError as error:
        raise LearningError(f"{', '.join(files)}: {error}") from None
    design = learner._design
    plot = plot or out.with_name(f"{out.stem}-{'K1' if design is None else 'fit'}.png")
    learner.save(out)
    if taps is not None:
        learner.export_taps(taps, learner.signal_names)
    if export is not None:
        learner.controller((lowest, highest)).export(export)
    if design is None:
        summary, figure = _gains(learner, delay == "estimate", input_delay == "estimate")
    else:
        summary, figure = _window(learner), fit_figure(design, track)
    print(f"{summary}\n\n{with_flags(str(learner.report), fit)}\n")
    save_figure(figure, plot)
    print(f"Wrote {', '.join(str(path) for path in (out, plot, taps, export) if path)}.")


def main(argv: Sequence[str] | None = None) -> None:
    run_command(fit, argv, "fit")


if __name__ == "__main__":
    main()
