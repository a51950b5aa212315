"""Figures of one controller. They are drawn without pyplot, so no display is needed."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from agents.common.io.files import PathLike, atomic_path
from agents.env_spec import EnvSpec
from agents.evaluation import Policy, Response, respond
from agents.scoring import Testbed
from tddp_gym import Gain
from tddp_gym.errors import InvalidInputError

_GIF_FRAMES = 120


def as_text(label: str) -> str:
    """Matplotlib would read $…$ as mathematics, and hide a legend entry that starts with an underscore."""
    return " ".join(label.splitlines()).replace("$", r"\$").replace("_", "\u200b_", label.startswith("_"))


def new_figure(rows: int, columns: int, width: float = 4.6, height: float = 3.2, **options: Any) -> tuple[Figure, Any]:
    """A figure and its 2-D array of axes; the size is that of one panel, in inches."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for panel in axes.flat:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def require_figure_suffix(path: PathLike) -> None:
    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InvalidInputError(f"{path} must end in .png, .svg or .pdf.")


def save_figure(figure: Figure, path: PathLike) -> None:
    require_figure_suffix(path)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=120)


def save_for_paper(figure: Figure, path: Path) -> None:
    """Write the figure as PNG and as PDF, with fonts that publishers accept."""
    save_figure(figure, path.with_suffix(".png"))
    with rc_context({"pdf.fonttype": 42}):
        save_figure(figure, path.with_suffix(".pdf"))


def response_figure(
    responses: Mapping[str, Response], names: Sequence[str], shown: Sequence[int] = (), time_unit: str = "s"
) -> Figure:
    """A panel for each signal, or for those in `shown`. `names` are the states', then the inputs'."""
    shown = shown or range(len(names))
    columns = 1 + (len(shown) > 6)
    figure, axes = new_figure(-(-len(shown) // columns), columns, 7.5, 1.9, sharex=True)
    for panel in axes.flat[len(shown) :]:
        panel.set_visible(False)
    for panel, signal in zip(axes.flat, shown, strict=False):
        for (label, response), style in zip(responses.items(), ("-", "--", ":", "-."), strict=False):
            if signal < (n := response.states.shape[1]):
                panel.plot(response.times, response.states[:, signal], style, label=as_text(label))
            else:
                panel.step(response.times[:-1], response.inputs[:, signal - n], style, where="post")
        panel.set_ylabel(as_text(names[signal]))
    axes.flat[0].legend(ncols=len(responses), frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    figure.supxlabel(f"time ({time_unit})", fontsize="medium")
    return figure


def kernel_figure(gain: Gain, names: Sequence[str]) -> Figure:
    """K1(θ), with a panel for each input, and Ku(θ) if the input is delayed."""
    space, n = gain.space, gain.space.n_states
    kernels = [("K1", gain.K1, space.state_basis.span, names[:n])]
    kernels += [("Ku", gain.Ku, space.input_basis.span, names[n:])] * bool(space.input_basis.size)
    figure, axes = new_figure(space.n_inputs, len(kernels), 6.0)
    for column, (symbol, kernel, span, signals) in zip(axes.T, kernels, strict=True):
        theta = np.linspace(-(span or 1.0), 0, 400)
        for panel, name, values in zip(column, names[n:], kernel(theta).transpose(1, 0, 2), strict=True):
            for signal, curve in zip(signals, values.T, strict=True):
                panel.plot(theta, curve, label=as_text(signal))
            panel.set(xlabel="θ (s)", ylabel=f"{symbol}(θ) for {as_text(name)}")
            panel.legend(frameon=False)
    return figure


def save_gif(agent: Policy, env: EnvSpec, seed: int, path: PathLike) -> None:
    from PIL import Image

    shown = env.physical().without_observation_noise().make(render_mode="rgb_array")
    steps, act = len(respond(agent, env, seed).inputs), Testbed(env).adapted(agent)
    every, frames = steps // _GIF_FRAMES + 1, []
    observation, _ = shown.reset(seed=seed)
    for step in range(steps):
        if step % every == 0:
            frames.append(Image.fromarray(np.asarray(shown.render())))
        observation = shown.step(act(observation))[0]
    shown.close()
    duration = min(max(every / shown.metadata["render_fps"], 0.02), 0.15)
    with atomic_path(path) as scratch:
        frames[0].save(scratch, "GIF", save_all=True, append_images=frames[1:], duration=1000 * duration, loop=0)
