"""A replay buffer that keeps each step with what is known of it in hindsight."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import VecNormalize

from tddp_gym.core.rules import Layout
from tddp_gym.errors import InvalidInputError


class Transitions(NamedTuple):
    """Each runs from the step at which an action takes effect to the step at which a later one does.

    The action was chosen on its `observations`, and met its `states`, which are the `true_states` as a network sees
    them. The `discounts` are zero after a termination.
    """

    observations: torch.Tensor
    states: torch.Tensor
    true_states: np.ndarray
    actions: torch.Tensor
    returns: torch.Tensor
    discounts: torch.Tensor
    next_observations: torch.Tensor
    next_states: torch.Tensor


class Fragments(NamedTuple):
    """Consecutive steps whose readings and rewards none of their own actions has touched. The steps come first.

    `observations` has one step more than the others. `is_inside` is false beyond the end of a fragment.
    """

    observations: torch.Tensor
    actions: torch.Tensor
    rewards: torch.Tensor
    is_inside: torch.Tensor
    is_terminal: torch.Tensor


class HindsightBuffer(ReplayBuffer):
    """Stores the steps in order, and puts samples together once the late messages have come.

    A time counts the steps that each copy of the env has taken, and its row is the time modulo `buffer_size`.

    Args:
        layout: that of the env's observations.
        auxiliary_delay: a sampled state is the true one of so many steps before, and the actions applied since.
    """

    def __init__(self, *arguments: Any, layout: Layout, auxiliary_delay: int = 0, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.layout, self.auxiliary_delay, self.time = layout, auxiliary_delay, 0
        self._reach = layout.memory + auxiliary_delay + 1
        if self.buffer_size <= 2 * self._reach:
            raise InvalidInputError(f"For these lags, buffer_size must exceed {2 * self._reach * self.n_envs}.")
        shape = self.buffer_size, self.n_envs
        self.states, self.next_states = np.zeros((2, *shape, layout.reading_size), np.float32)
        self.applied_actions = np.zeros_like(self.actions)
        # These are times: when the episode began, when the applied action was sent, and when the newest action was sent
        # that the next reading has felt.
        self.starts, self.sent_at, self.felt_until = np.zeros((3, *shape), dtype=int)
        self.is_arrival = np.zeros(shape, dtype=bool)
        # These are the episode's rewards until the step's end, and those that come with its next reading.
        self.earned, self.reading_rewards = np.zeros((2, *shape))
        self._state = np.zeros((self.n_envs, layout.reading_size))
        self._start, self._paid = np.zeros(self.n_envs, dtype=int), np.zeros(self.n_envs)

    def reset(self) -> None:
        super().reset()
        self._start, self.time = self._start - self.time, 0
        self.is_arrival[:] = False

    def _undelayed(self, observations: np.ndarray, infos: Sequence[dict[str, Any]]) -> np.ndarray:
        if not self.layout.memory:
            return observations
        if not all("undelayed" in info for info in infos):
            raise InvalidInputError("A wrapper drops info['undelayed'], which this method needs for training.")
        return np.array([info["undelayed"] for info in infos])

    def begin(self, members: np.ndarray, observations: np.ndarray, infos: Sequence[dict[str, Any]]) -> None:
        """Note that some copies have been reset. `observations` and `infos` are those of all."""
        self._state[members] = self._undelayed(observations[members], [infos[member] for member in members])
        self._start[members], self._paid[members] = self.time, 0.0

    def add(  # type: ignore[override]
        self,
        obs: np.ndarray,
        next_obs: np.ndarray,
        action: np.ndarray,
        reward: np.ndarray,
        done: np.ndarray,
        infos: list[dict[str, Any]],
    ) -> None:
        time, row, size, copies, start = self.time, self.pos, self.buffer_size, np.arange(self.n_envs), self._start
        reward = np.array([info.get("undelayed_reward", paid) for info, paid in zip(infos, reward, strict=True)])
        super().add(obs, next_obs, action, reward, done, infos)
        self.time += 1
        # The oldest steps look back to the row that has just been overwritten.
        self.is_arrival[(row + np.arange(self._reach + 1)) % size] = False

        self.states[row], self.starts[row] = self._state, start
        self.next_states[row] = self._state[:] = self._undelayed(next_obs, infos)
        self.sent_at[row] = sent = time - np.array([info.get("applied_age", 0) for info in infos])
        self.is_arrival[row] = (sent >= start) & ((time == start) | (sent > self.sent_at[row - 1]))
        held = np.where((time > start)[:, None], self.applied_actions[row - 1], 0.0)
        self.applied_actions[row] = np.where(self.is_arrival[row, :, None], self.actions[sent % size, copies], held)

        self.earned[row] = np.where(time > start, self.earned[row - 1], 0.0) + reward
        last_read = time - np.array([info.get("reading_age", 0) for info in infos])
        has_moved, read_row = last_read >= start, last_read % size
        self.felt_until[row] = np.where(has_moved, self.sent_at[read_row, copies], -1)
        due = np.where(has_moved, self.earned[read_row, copies], 0.0)
        due = np.where(self._terminated(row, copies), self.earned[row], due)
        self.reading_rewards[row], self._paid = due - self._paid, due

    def _terminated(self, rows: Any, copies: np.ndarray) -> np.ndarray:
        return self.dones[rows, copies] > self.timeouts[rows, copies]

    def _draw(self, count: int, is_chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the times and the copies of random steps among the chosen ones."""
        drawn = np.zeros((2, 0), dtype=int)
        while drawn.shape[1] < count:
            # SB3 seeds NumPy's global generator.
            places = np.random.randint(self.size() * self.n_envs, size=2 * count)  # noqa: NPY002
            times, copies = self.time - 1 - places // self.n_envs, places % self.n_envs
            drawn = np.hstack([drawn, np.array([times, copies])[:, is_chosen[times % self.buffer_size, copies]]])
        return drawn[0, :count], drawn[1, :count]

    def _has_next(self, times: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """Tell whether the step after each is stored, and of the same episode."""
        return (times + 1 < self.time) & (self.starts[(times + 1) % self.buffer_size, copies] <= times)

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self.device)

    def _seen(self, observations: np.ndarray, env: VecNormalize | None) -> torch.Tensor:
        """Normalise observations, or states as the readings that they will be."""
        if env is None or not env.norm_obs:
            return self._tensor(observations)
        moments: Any = env.obs_rms
        size = observations.shape[-1]
        scaled = (observations - moments.mean[:size]) / np.sqrt(moments.var[:size] + env.epsilon)
        return self._tensor(scaled.clip(-env.clip_obs, env.clip_obs))

    def _states_before(
        self, times: np.ndarray, copies: np.ndarray, is_next: bool, env: VecNormalize | None
    ) -> torch.Tensor:
        """Return the states before the steps at `times`, or with `is_next` those after them."""
        size, delay = self.buffer_size, self.auxiliary_delay
        if not delay:
            return self._seen((self.next_states if is_next else self.states)[times % size, copies], env)
        starts, since = self.starts[times % size, copies], (times + is_next)[:, None] + np.arange(-delay, 0)
        states = self._seen(self.states[np.maximum(since[:, 0], starts) % size, copies], env)
        applied = self.applied_actions[since % size, copies[:, None]] * (since >= starts[:, None])[..., None]
        return torch.hstack([states, self._tensor(applied).flatten(1)])

    def transitions(self, count: int, steps: Any, gamma: float, env: VecNormalize | None) -> Transitions:
        """Sample transitions of so many `steps`, or of more where the plant has to wait for a new action."""
        size, (first, copies) = self.buffer_size, self._draw(count, self.is_arrival)
        last, returns, is_open = first.copy(), np.zeros(count), np.ones(count, dtype=bool)
        while is_open.any():
            rewards = self._normalize_reward(self.rewards[last % size, copies], env)
            returns += is_open * gamma ** (last - first) * rewards
            is_enough = (last + 1 - first >= steps) & self.is_arrival[(last + 1) % size, copies]
            is_open &= self._has_next(last, copies) & ~is_enough
            last += is_open

        sent, rows = self.sent_at[first % size, copies] % size, last % size
        # Where no next step is stored, the next action in line stands for the one that would have arrived.
        next_sent = np.where(
            self._has_next(last, copies), self.sent_at[(last + 1) % size, copies], self.sent_at[rows, copies] + 1
        )
        return Transitions(
            observations=self._seen(self.observations[sent, copies], env),
            states=self._states_before(first, copies, False, env),
            true_states=self.states[first % size, copies],
            actions=self._tensor(self.actions[sent, copies]),
            returns=self._tensor(returns),
            discounts=self._tensor(gamma ** (last + 1 - first) * ~self._terminated(rows, copies)),
            next_observations=self._seen(self.next_observations[(next_sent - 1) % size, copies], env),
            next_states=self._states_before(last, copies, True, env),
        )

    def fragments(self, count: int, env: VecNormalize | None) -> Fragments:
        """Sample the longest fragments from random steps. The rewards are those that travel with the readings."""
        first, copies = self._draw(count, np.broadcast_to(True, self.is_arrival.shape))
        times = first + np.arange(self.layout.memory)[:, None]
        rows = times % self.buffer_size
        is_inside = (times < self.time) & (self.starts[rows, copies] <= first) & (self.felt_until[rows, copies] < first)
        is_inside = np.logical_and.accumulate(is_inside)[: max(is_inside.sum(0).max(), 1)]
        rows = rows[: len(is_inside)]
        observations = np.vstack([self.observations[rows[:1], copies], self.next_observations[rows, copies]])
        return Fragments(
            observations=self._seen(observations, env),
            actions=self._tensor(self.actions[rows, copies]),
            rewards=self._tensor(self._normalize_reward(self.reading_rewards[rows, copies], env)),
            is_inside=self._tensor(is_inside).bool(),
            is_terminal=self._tensor((is_inside & self._terminated(rows, copies)).any(0)).bool(),
        )
