"""tddp fit"""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from tyro.conf import Positional, arg

from agents import ADPAgent, IdentifiedLQRAgent
from agents.data import load_data, read_log
from agents.data.sources import combine, is_table
from agents.io.files import require_writable
from agents.io.storage import with_zip_suffix
from agents.io.tables import markdown
from tddp_gym.errors import InvalidInputError, LearningError
from tddp_scripts.output.command import run_command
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
) -> None:
    """Learn a controller from logged data. If its verdict is "failed", nothing is written.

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
        plot: the figure of K1; OUT-K1.png by default.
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
    """
    if not files:
        raise InvalidInputError("Name at least one file of data.")
    out = with_zip_suffix(out)
    plot = plot or out.with_name(f"{out.stem}-K1.png")
    for path in filter(None, (out, plot, taps)):
        require_writable(path, files)
    columns = [[name.strip() for name in names.split(",") if name.strip()] for names in (states, inputs)]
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
    try:
        learner = (ADPAgent if agent == "adp" else IdentifiedLQRAgent).from_data(
            data,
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
    learner.save(out)

    gain, names, n = learner.gain, data.signal_names, data.n_states
    assert gain is not None
    theta = np.linspace(-gain.space.state_basis.span, 0, 5 * bool(gain.space.state_basis.size))
    terms = {"K0": gain.K0, **{f"K1({point:.4g})": gain.K1(point) for point in theta}}
    rows = [[u, term, *(f"{v:.5g}" for v in K[i])] for i, u in enumerate(names[n:]) for term, K in terms.items()]
    timing = [f"dt = {data.dt:g} s", f"delay = {learner.delay} s{' (estimated)' * (delay == 'estimate')}"]
    if input_delay or learner.input_delay:
        timing.append(f"input delay = {learner.input_delay:g} s{' (estimated)' * (input_delay == 'estimate')}")
    print(f"{', '.join(timing)}\n")
    print(f"{markdown(['Input', 'Gain', *names[:n]], rows)}\n\n{with_flags(str(learner.report), fit)}\n")
    save_figure(kernel_figure(gain, names), plot)
    if taps is not None:
        learner.export_taps(taps, names)
    print(f"Wrote {', '.join(str(path) for path in (out, plot, taps) if path)}.")


def main(argv: Sequence[str] | None = None) -> None:
    run_command(fit, argv, "fit")


if __name__ == "__main__":
    main()
