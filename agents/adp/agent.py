"""The agent of Cui, Pang and Jiang."""

from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from agents.common.adaptive import AdaptivePolicy
from agents.common.identify.hidden_lags import NextSample
from agents.common.io.files import PathLike
from agents.learning.fitting import needed_steps
from agents.learning.learner import Learner
from agents.learning.linear_agent import LinearAgent
from agents.learning.method import Method
from tddp_gym import Gain, Task, Value, validation
from tddp_gym.basis import HistorySpace
from tddp_gym.errors import InvalidInputError
from tddp_gym.theory.jump import ModePolicy

from .algorithm1 import DELTA
from .as_printed import AsPrinted
from .fit import Iterate
from .method import PolicyIteration
from .settings import Settings

_THRESHOLDS = {"rates": 1e-5, "paper": DELTA}
_FIGURES = ("cost", "weight_change", "residual", "condition", "discount")


class ADPAgent(Learner, LinearAgent):
    """Learns the optimal controller by off-policy, data-driven policy iteration.

    It finds the u = −K0 x(t) − ∫ K1(θ) x(t + θ) dθ with the least ∫ x'Qx + u'Ru dt, by the method of Cui, Pang and
    Jiang. It reads the task, never the plant. It also takes SB3's policy name before the env, `verbose`,
    `stats_window_size` and `device`.

    Args:
        env: an id, an env under wrappers, a Gymnasium vector env or an SB3 `VecEnv`.
        task: describes an env that has no `task` of its own.
        seed: of the env and the exploration.
        tensorboard_log: the folder for TensorBoard's runs.
        initial_gain: a stabilising K0, or None. One that does not stabilise is noticed and left, with a warning.
        delay: in seconds and at most the window, or "estimate". The default is the task's.
        degree: of the polynomials in K1, P1 and P2. By default the data choose it; the paper's method takes 3.
        threshold: iteration stops when the value changes by less than this share of its size, 1e-5 by default. In the
            paper's method it is absolute, and 1e-3.
        max_iterations: at one degree, once a gain stabilises.
        tolerance: the estimated excess cost, as a share, up to which the verdict is "good". The default is 0.0005,
            0.005 under lags, 0.1 where only outputs are measured, and 0.3 without stamps.
        weights: with "estimate", Q and R come from the rewards, and `task` holds them after learning. A `delay` that
            is estimated too may then be several, and the input delays are estimated with them.
        method: "rates" adds the steps up first, which bears noise and needs no initial gain. "paper" is Algorithm 1
            as printed.

    Attributes:
        report: the verdict, as a `Report`.
        gain: K0, K1 and Ku, as a `Gain`. It is None from outputs, on a periodic plant and under lags.
        delay: the state delay in use.

    Example:
        >>> agent = ADPAgent("tddp/MetalCutting-v0", seed=0).learn(2_000)
        >>> agent.report.status, agent.gain.K0.shape
        ('good', (1, 2))
    """

    run_name = "ADP"

    def __init__(
        self,
        env: Any,
        *,
        task: Task | None = None,
        seed: int | None = None,
        tensorboard_log: PathLike | None = None,
        initial_gain: ArrayLike | Literal["task"] | None = "task",
        delay: ArrayLike | Literal["estimate"] | None = None,
        degree: int | None = None,
        threshold: float | None = None,
        max_iterations: int = 50,
        tolerance: float | None = None,
        weights: Literal["task", "estimate"] = "task",
        method: Literal["rates", "paper"] = "rates",
    ) -> None:
        super().__init__(
            env,
            task=task,
            seed=seed,
            tensorboard_log=tensorboard_log,
            initial_gain=initial_gain,
            delay=delay,
            tolerance=tolerance,
            weights=weights,
        )
        if not isinstance(method, str) or method not in _THRESHOLDS:
            raise InvalidInputError.about("method", f'must be "rates" or "paper", got {method!r:.80}.')
        self.method, threshold = method, _THRESHOLDS[method] if threshold is None else threshold
        self.settings = Settings(
            None if degree is None else validation.count("degree", degree, 0),
            validation.number("threshold", threshold, positive=True),
            validation.count("max_iterations", max_iterations, 2),
        )
        self._logged_iterations = 0
        needed_steps(self.task, self._method)  # Refuses a problem that is too large.

    @property
    def _method(self) -> Method:
        return AsPrinted(self.settings) if self.method == "paper" else PolicyIteration(self.settings)

    @property
    def iterates(self) -> tuple[Iterate, ...]:
        """Every gain and value on the way to the controller in use."""
        return self.result.details or ()

    @property
    def value(self) -> Value | None:
        """The learned P0, P1 and P2."""
        return self.iterates[-1].value if self.iterates else None

    def _log_outcome(self) -> None:
        super()._log_outcome()
        for iterate in self.iterates if self.report.status != "failed" else ():
            self._logged_iterations += 1
            scalars = {f"policy_iteration/{name}": getattr(iterate, name) for name in _FIGURES}
            self._log(self._logged_iterations, scalars)

    def _store(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        super()._store(header, arrays)
        spaces = [iterate.gain and iterate.gain.space.to_dict() for iterate in self.iterates]
        header |= {"settings": asdict(self.settings), "method": self.method, "iterates": spaces}
        if isinstance(self._policy, AdaptivePolicy):
            arrays |= {f"modes/{name}": array for name, array in self._policy.to_arrays().items()}
        if isinstance(self._policy, ModePolicy | AdaptivePolicy):
            arrays |= {"modes/reading": self._policy.reading, "modes/gains": self._policy.gains}
        for index, iterate in enumerate(self.iterates):
            arrays[f"iterates/{index}/figures"] = np.array([getattr(iterate, name) for name in _FIGURES])
            if iterate.gain and iterate.value:
                arrays[f"iterates/{index}/gain"] = iterate.gain.matrix
                arrays[f"iterates/{index}/value"] = iterate.value.matrix

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        super()._restore(header, arrays)
        self.settings, self._logged_iterations = Settings(**header["settings"]), 0
        self.method = header.get("method", "rates")
        if "modes/prior" in arrays:
            model = NextSample(arrays["modes/weights"], arrays["modes/whitening"])
            reading, gains, prior = (arrays[f"modes/{name}"] for name in ("reading", "gains", "prior"))
            self._policy = AdaptivePolicy(self.task, reading, gains, prior, model)
        elif (self.task.action_memory or (self.task.n_phases and not self.task.outputs_only)) and self.result.usable:
            self._policy = ModePolicy(self.task, arrays["modes/reading"], arrays["modes/gains"])
        iterates = tuple(
            Iterate(
                Gain(space, arrays[f"iterates/{index}/gain"]) if space else None,
                Value(space, arrays[f"iterates/{index}/value"]) if space else None,
                *arrays[f"iterates/{index}/figures"].tolist(),
            )
            for index, space in enumerate(stored and HistorySpace.from_dict(stored) for stored in header["iterates"])
        )
        self.result = replace(self.result, details=iterates, policy=self._policy)
