"""One log, four ways to a controller."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from agents.logs.deploy.controller import Controller
from tddp_gym.validation import Array

from ..output.numbers import percent
from . import lab_heater
from .from_outputs import Row, fitted
from .machines.hidden import KINDS, random_machine
from .machines.loops import Process
from .pid_gains import SimplePID, proposed, true_performance
from .rivals import fitted_pi, subspace_regulator, subspace_tracker
from .set_points import logs, performance, random_process, simc

_METHODS = ("ADP from outputs", "nfoursid, then LQG", "PI from a fitted lag and dead time", "Our PID, in simple-pid")


def _trackers(y: Array, u: Array, limits: tuple[float, float] | None = None) -> list[Any]:
    agent = fitted(y, u, track=True)
    pid = proposed(agent)
    rivals = subspace_tracker(y, u, limits), fitted_pi(y, u, limits)
    return [agent and agent.controller(limits), *rivals, pid and SimplePID(pid, limits)]


def _on_process(process: Process, controller: Any) -> tuple[float, float, float]:
    if isinstance(controller, SimplePID):
        return true_performance(process, controller.gains)
    return performance(process, controller)


def _cell(cases: Array, text: Callable[[float], str]) -> str:
    failed, median = np.isinf(cases).sum(), np.median(cases)
    return f"{failed} failed" if np.isinf(median) else text(median) + (f" ({failed} failed)" if failed else "")


def _rows(log: str, figures: Mapping[str, Callable[[float], str]], outcomes: list) -> Iterator[Row]:
    """`outcomes` run by case, by method and by figure. Refused and unstable cases are infinite."""
    by_figure = np.transpose(outcomes)
    for (figure, text), cases in zip(figures.items(), by_figure, strict=True):
        cells = [_cell(each, text) for each in cases]
        yield {
            "Logs": f"{log} ({len(outcomes)})",
            "Median of": figure,
            **dict.fromkeys(_METHODS, "–"),
            **dict(zip(_METHODS, cells, strict=False)),
        }


def _on_heater(controller: Controller | None, seed: int) -> tuple[float, float, float]:
    if controller is None:
        return np.inf, np.inf, np.inf
    rising, loaded = np.split(lab_heater.closed_loop(controller, seed)[:, 0] - lab_heater.SET_POINT, 2)
    return lab_heater.PERIOD * np.abs(rising).sum(), rising.max(), lab_heater.PERIOD * np.abs(loaded).sum()


def peers(seeds: int) -> Iterator[Row]:
    """Controllers from the same logs. The errors on lags and integrators are ratios to a SIMC PI that knows them."""
    whole, fine = "{:,.0f}".format, "{:.2f}".format
    for name in ("random input", "one step"):
        outcomes = [
            [_on_heater(made, seed) for made in _trackers(*lab_heater.lab_logs(seed)[name], lab_heater.LIMITS)]
            for seed in range(seeds)
        ]
        figures = {"set-point error (K s)": whole, "overshoot (K)": fine, "load error (K s)": whole}
        yield from _rows(f"TCLab, {name}", figures, outcomes)
    for name in ("random input", "one step"):
        ratios = []
        for seed in range(3 * seeds):
            process = random_process(seed)[1]
            rival = np.array([*performance(process, simc(process))[:2], 1.0])
            ratios.append(
                [
                    _on_process(process, made) / rival if made else np.inf * rival
                    for made in _trackers(*logs(process, seed)[name])
                ]
            )
        yield from _rows(
            f"lags and integrators, {name}",
            dict.fromkeys(("set-point error", "load error", "peak sensitivity"), fine),
            ratios,
        )
    excesses = []
    for seed in (seed for seed in range(len(KINDS) * seeds) if "×" not in KINDS[seed % len(KINDS)]):
        machine = random_machine(seed)[1]
        agent = fitted(*(log := machine.log(4_000, seed)), Q=1, R=machine.R)
        made = agent and agent.controller(), subspace_regulator(*log, machine.R)
        excesses.append([[machine.excess(controller) if controller else np.inf] for controller in made])
    yield from _rows("machines with one input", {"excess cost": percent}, excesses)
