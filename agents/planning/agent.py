"""Model-based RL for nonlinear plants."""

from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.common.analysis.verdict import verdict
from agents.common.io.files import PathLike
from agents.common.result import Result
from agents.learning.exploration import Explorer
from agents.learning.learner import Learner
from agents.learning.rollout import Rollout
from tddp_gym import Task, validation
from tddp_gym.errors import InvalidInputError

from .controller import PlanFollower
from .fitting import LEFT_THE_DATA, fewest_steps, fit_planner
from .settings import HORIZON, TRIAL_SHARE, TRIALS_FROM
from .step_model import Regression, StepModel


class PlanningAgent(Learner):
    """Learns a model of the plant's step, and plans on it within the input's limit. This is model-based RL.

    It minimises Σ (x'Qx + u'Ru) dt. It is told Q and R, and no delay. It has the methods of `ADPAgent`. Its `report`
    gives the model's held-out error, and says when a plan leaves the data.

    Under lags, it plans from the state that its model predicts for the action's arrival.

    `predict` keeps a plan for each row of a batch, so give it the steps of an episode in their order. It notices a new
    episode by itself, or is told by `episode_start`.

    Args:
        env, task, seed, tensorboard_log: as for `ADPAgent`.
        horizon: the steps of a plan.

    Example:
        >>> agent = PlanningAgent("tddp/LinearDelay-v0", seed=0).learn(1_000)
        >>> excess_cost(agent, "tddp/LinearDelay-v0", episodes=10) < 0.01
        True
    """

    run_name = "Planning"

    def __init__(
        self,
        env: Any,
        *,
        task: Task | None = None,
        seed: int | None = None,
        tensorboard_log: PathLike | None = None,
        horizon: int = HORIZON,
    ) -> None:
        super().__init__(env, task=task, seed=seed, tensorboard_log=tensorboard_log)
        self.horizon = validation.count("horizon", horizon, 10)
        if self.task.n_phases:
            raise InvalidInputError("PlanningAgent takes no periodic plant. ADPAgent learns linear ones.")
        if not self.task.stamps:
            raise InvalidInputError("PlanningAgent needs the stamps. ADPAgent finds the hidden lag of a linear plant.")

    def _steps_allowed(self, budget: int) -> tuple[int, int]:
        return fewest_steps(self.task), budget

    def _collect(self, rollout: Rollout, explorer: Explorer, budget: int) -> None:
        for share in TRIALS_FROM:
            rollout.advance_to(round(share * budget))
            policy = None if rollout.stopped else fit_planner(self.task, self.data, self.horizon, False).policy
            # A linear step is as right far from the data as among them.
            if isinstance(policy, PlanFollower) and not policy.model.regression.is_linear:
                explorer.follow(policy, round(TRIAL_SHARE * self.horizon))
        rollout.advance_to(budget)

    def _tried(self, result: Result, explorer: Explorer) -> Result:
        """The last steps already follow plans, and the fit tries its own from the recorded starts."""
        return result

    def _fit(self, from_outputs: object = None) -> Result:
        return fit_planner(self.task, self.data, self.horizon)

    def _log_outcome(self) -> None:
        self._log(self.num_timesteps, {"train/held_out_error": self.report.held_out_error})
        super()._log_outcome()

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        super().set_env(env)
        # The input's limit may be another.
        if isinstance(self._policy, PlanFollower):
            self._plan_on(self._policy.model.regression)

    def _plan_on(self, regression: Regression) -> None:
        self._policy = PlanFollower(StepModel(self.task, regression), self.horizon, self._lags().action)

    def predict(
        self, observation: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        follower = self.preview()._policy
        if not isinstance(follower, PlanFollower):
            return super().predict(observation)
        if episode_start is not None:
            follower.forget(np.asarray(episode_start, dtype=bool).ravel())
        result = super().predict(observation)
        if follower.left_the_data and self.report.status != "failed":
            self.report = verdict(self.report, [LEFT_THE_DATA])
        return result

    def _store(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        super()._store(header, arrays)
        header["horizon"] = self.horizon
        if isinstance(self._policy, PlanFollower):
            arrays |= {f"step/{name}": array for name, array in self._policy.model.regression.to_arrays().items()}

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        super()._restore(header, arrays)
        self.horizon = header["horizon"]
        if self.result.usable:
            self._plan_on(Regression(**{part.name: arrays[f"step/{part.name}"] for part in fields(Regression)}))
