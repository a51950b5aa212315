"""Model predictive control on a learned step: plan, follow the plan with feedback, and plan again when it is off."""

import numpy as np

from tddp_gym import Lag
from tddp_gym.theory.initial_guesses import FAMILIES, run_guesses, search_guesses
from tddp_gym.theory.lag_prediction import predicted_over_lags
from tddp_gym.theory.planning import Runs, gains_about, improve, run
from tddp_gym.validation import Array

from .settings import BEYOND, DRIFT, EXACT, GUESS_SHARE, JUMP, PATIENCE, ROUNDS, SETBACK, SETTLED, SPANS
from .step_model import StepModel

# Bounds the working memory of iterative LQR, in entries of the Jacobians.
_CHUNK_NUMBERS = 2_000_000


class PlanFollower:
    """From observations (batch, size) to inputs. Each row is an episode, and keeps its plan from call to call.

    `left_the_data` says that some plan has gone where no recorded step did.
    """

    def __init__(self, model: StepModel, horizon: int, action_lag: Lag) -> None:
        self.model, self.horizon, self.left_the_data, self._action_lag = model, horizon, False, action_lag
        self._K, regression = model.regulator[0], model.regression
        self._range = (regression.highest - regression.lowest)[: len(model.Q)]
        self._surprise = EXACT * self._range
        self._surprise[model.newest] += JUMP * regression.errors
        self._predicted = np.zeros((0, len(model.Q)))

    def forget(self, rows: np.ndarray) -> None:
        """These rows start new episodes."""
        if len(rows) == len(self._predicted):
            self._predicted[rows] = np.inf

    @property
    def unfinished(self) -> float:
        """The share of the present plans that end where the regulator cannot take over within the limit."""
        return float(np.mean(~(np.abs(self._plans.states[-1] @ self._K.T).max(1) < self.model.limit)))

    def _saturates(self, runs: Runs) -> np.ndarray:
        return ~(np.abs(runs.inputs).max(axis=(0, 2)) < self.model.limit)

    def _searched(self, starts: Array) -> Runs:
        """The best of several local optima."""
        model, steps, K = self.model, self.horizon, self._K

        def guesses(start: Array) -> Array:
            def costs(tried: Array) -> Array:
                return run_guesses(model, np.tile(start, (tried.shape[1], 1)), tried, K, steps).costs

            return search_guesses(costs, model, round(GUESS_SHARE * steps), steps * np.array(SPANS), ROUNDS)

        found = np.hstack([guesses(start) for start in starts])
        return improve(model, run_guesses(model, starts.repeat(FAMILIES, 0), found, K, steps), SETTLED).best(
            len(starts)
        )

    def _refined(self, runs: Runs, enough: Array) -> tuple[Runs, Array]:
        """The plans and their gains, from first `runs`. A search follows where those stay dearer than `enough`."""
        model = self.model
        runs = improve(model, runs, SETTLED)
        # With a linear step the cost is convex, and within the limit the regulator's run is near the best.
        if not model.regression.is_linear and len(
            rows := np.flatnonzero(self._saturates(runs) & ~(runs.costs <= enough))
        ):
            searched = self._searched(runs.states[0, rows])
            better = ~(runs.costs[rows] <= searched.costs)
            runs.put(rows[better], searched.rows(better))
        return runs, gains_about(model, runs)

    @np.errstate(all="ignore")
    def plan(self, runs: Runs, enough: Array) -> tuple[Runs, Array]:
        """As `_refined`, for any number of runs."""
        size, gains = len(self.model.Q), np.tile(self._K, (*runs.inputs.shape[:2], 1, 1))
        rows = np.flatnonzero(self._saturates(runs)) if self.model.regression.is_linear else np.arange(len(enough))
        chunk = max(_CHUNK_NUMBERS // size**2 // FAMILIES, 1)
        for part in (rows[first : first + chunk] for first in range(0, len(rows), chunk)):
            refined, gains[:, part] = self._refined(runs.rows(part), enough[part])
            runs.put(part, refined)
        regression, newest = self.model.regression, self.model.newest
        samples = runs.states[..., newest]
        beyond = np.maximum(regression.lowest[newest] - samples, samples - regression.highest[newest])
        self.left_the_data |= not (beyond <= BEYOND * self._range[newest]).all()
        return runs, np.nan_to_num(gains)

    def _resumed(self, now: Array, rows: np.ndarray, fresh: np.ndarray) -> tuple[Runs, Array]:
        """The rest of the rows' plans and then the regulator, and the costs with which those would still do."""
        steps = np.where(fresh, self.horizon, self._steps[rows])

        def policy(k: int, states: Array) -> Array:
            planned = self._following(np.minimum(steps + k, self.horizon - 1), rows, states)
            return np.where((steps + k < self.horizon)[:, None], planned, -states @ self._K.T)

        states, inputs = self._plans.states[:, rows], self._plans.inputs[:, rows]
        step_costs = np.vecdot(states @ self.model.Q, states) + np.vecdot(inputs @ self.model.R, inputs)
        promised = np.where(np.arange(self.horizon)[:, None] >= steps, step_costs, 0.0).sum(0)
        with np.errstate(all="ignore"):
            return run(self.model, now, policy, self.horizon), SETBACK * promised

    def _following(self, steps: np.ndarray, rows: np.ndarray, states: Array) -> Array:
        deviations = states - self._plans.states[steps, rows]
        return self._plans.inputs[steps, rows] - np.vecdot(self._gains[steps, rows], deviations[:, None])

    def _start(self, count: int) -> None:
        m, size = self._K.shape
        self._plans = Runs(np.zeros((self.horizon, count, size)), np.zeros((self.horizon, count, m)), np.zeros(count))
        self._gains, self._steps = np.zeros((self.horizon, count, m, size)), np.zeros(count, dtype=int)
        self._predicted = np.full((count, size), np.inf)

    def __call__(self, observations: Array) -> Array:
        now, task = observations[:, : len(self.model.Q)], self.model.task
        if task.action_memory:
            now = predicted_over_lags(self.model.step, now, task.messages(observations), self._action_lag)
        return self.inputs(now)

    def inputs(self, now: Array) -> Array:
        """Return the inputs for the windows at which they take effect."""
        every = np.arange(len(now))
        if len(now) != len(self._predicted):
            self._start(len(now))
        fresh = ~(np.abs(now - self._predicted) <= self._surprise).all(1)
        off_plan = np.abs(now - self._plans.states[self._steps, every]) > DRIFT * self._range
        drifted = off_plan[:, self.model.newest].any(1) & (self._steps % PATIENCE == 0)
        # The end of a plan is short-sighted.
        if len(rows := np.flatnonzero(fresh | drifted | (self._steps >= GUESS_SHARE * self.horizon))):
            plans, self._gains[:, rows] = self.plan(*self._resumed(now[rows], rows, fresh[rows]))
            self._plans.put(rows, plans)
            self._steps[rows] = 0
        inputs = np.clip(np.nan_to_num(self._following(self._steps, every, now)), -self.model.limit, self.model.limit)
        self._steps += 1
        self._predicted = self.model.step(now, inputs)
        return inputs
