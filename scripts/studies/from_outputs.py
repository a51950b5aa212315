"""Controllers from one log of outputs, on machines whose best controller is known."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from agents import ADPAgent, IdentifiedLQRAgent
from tddp_gym import TddpWarning
from tddp_gym.errors import LearningError
from tddp_gym.validation import Array

from ..output.numbers import percent
from .machines.hidden import KINDS, random_machine

Row = dict[str, str]


def fitted(y: Array, u: Array, kind: Any = ADPAgent, dt: float = 1.0, **options: Any) -> Any:
    """The agent, or None if the log is refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TddpWarning)
        try:
            return kind.from_data(outputs=y, inputs=u, dt=dt, **options)
        except LearningError:
            return None


def _summary(name: str, rows: int, outcomes: Array) -> Row:
    """An outcome is the excess (NaN if refused), whether the verdict is good, and the seconds."""
    excess, good, seconds = outcomes.T
    used = excess[~np.isnan(excess)]
    quantiles = np.quantile(np.nan_to_num(excess, nan=np.inf, posinf=np.inf), [0.5, 0.9], method="higher")
    return {
        "Rows": f"{rows:,}",
        "Machines": f"{name} ({len(excess)})",
        **{
            label: "refused" if np.isinf(q) else percent(q)
            for label, q in zip(("Median", "9 in 10"), quantiles, strict=True)
        },
        "Refused": str(len(excess) - len(used)),
        "Unstable": str(np.isinf(used).sum()),
        "Good": str(int(good.sum())),
        "Good, yet over 10%": str(np.count_nonzero(excess[good == 1] > 0.1)),
        "Median time (s)": f"{np.median(seconds):.1f}",
    }


def outputs(seeds: int) -> Iterator[Row]:
    """The excess cost over the Kalman filter and regulator, from one log. Each seed is one machine of each kind."""
    for rows in (4_000, 500):
        outcomes: dict[str, list[tuple[float, ...]]] = {}
        for seed in range(seeds * len(KINDS)):
            kind, machine = random_machine(seed)
            log = machine.log(rows, seed)
            learners: dict[str, Any] = {kind: ADPAgent} | (
                {"all, identification": IdentifiedLQRAgent} if rows > 500 else {}
            )
            for name, learner in learners.items():
                start = time.process_time()
                agent = fitted(*log, learner, Q=1, R=machine.R)
                seconds = time.process_time() - start
                outcome = (machine.excess(agent.controller()), agent.report.good) if agent else (np.nan, False)
                outcomes.setdefault(name, []).append((*outcome, seconds))
        yield _summary("all", rows, np.vstack([outcomes[kind] for kind in KINDS]))
        for name in ("all, identification", *KINDS) if rows > 500 else ():
            yield _summary(name, rows, np.array(outcomes[name]))
