"""Delayed imitation with dataset aggregation (Liotet, Maran, Bisi and Restelli, ICML 2022)."""

from typing import Any, ClassVar

import numpy as np
import torch

from tddp_gym.errors import InvalidInputError

from .base import HindsightSAC, descend
from .buffer import Transitions
from .policies import draw, lowest


class DIDA(HindsightSAC):
    """Trains an actor to imitate an expert without lags, on the observations that it meets itself (DAgger).

    Each observation is labelled with the expert's action at the true state where the action took effect. The method is
    made for fixed lags, and takes random ones as `BPQL` does.

    Args:
        policy, env, settings: as for `BPQL`.
        expert: an agent for the env without lags, with a batched `predict`. It drives the first `learning_starts`
            steps, from the newest reading. Its `num_timesteps` count as steps taken. It is not saved, so give it to
            `load` to train on. By default, the expert is a SAC that learns from the same steps, in hindsight.

    Example:
        >>> from agents import OptimalAgent
        >>> expert = OptimalAgent("tddp-rl/MetalCutting-v1")
        >>> env = gym.make("tddp-rl/MetalCutting-v1", action_lag=6)
        >>> DIDA("MlpPolicy", env, expert=expert, seed=0).learn(100).num_timesteps
        100
    """

    run_name = "DIDA"
    defaults: ClassVar[dict[str, Any]] = {"learning_starts": 5_000}
    has_state_actor = True

    def __init__(self, policy: Any, env: Any, *arguments: Any, expert: Any = None, **settings: Any) -> None:
        if expert is not None and not hasattr(expert, "predict"):
            raise InvalidInputError(f"The expert must have a batched predict; got {type(expert).__name__}.")
        self.expert, self.was_given_expert = expert, expert is not None
        super().__init__(policy, env, *arguments, **settings)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "expert"]

    def _setup_learn(self, total_timesteps: int, callback: Any = None, reset: bool = True, *rest: Any) -> Any:  # type: ignore[override]
        if self.was_given_expert and self.expert is None:
            raise InvalidInputError("The expert was not saved. Give it again, as in DIDA.load(path, env, expert=…).")
        is_first = reset or not self.num_timesteps
        total, callback = super()._setup_learn(total_timesteps, callback, reset, *rest)
        if is_first:
            self._expert_steps = self.num_timesteps = getattr(self.expert, "num_timesteps", 0)
            if self._expert_steps >= total:
                raise InvalidInputError(f"The expert's {self._expert_steps:,} steps count, so give more than those.")
        return total, callback

    def _expert_actions(self, states: np.ndarray) -> np.ndarray:
        """Return the given expert's actions within [−1, 1], for states that are not normalised."""
        result = self.expert.predict(states, deterministic=True)
        return self.policy.scale_action(result[0] if isinstance(result, tuple) else result).clip(-1, 1)

    def _sample_action(self, learning_starts: int, action_noise: Any = None, n_envs: int = 1) -> Any:
        if self.expert is None:
            return super()._sample_action(learning_starts, action_noise, n_envs)
        if self.num_timesteps - self._expert_steps < learning_starts:
            raw: Any = self._last_obs if self._vec_normalize_env is None else self._last_original_obs
            actions = self._expert_actions(raw[:, : self.layout.reading_size])
        else:
            actions = self.policy.scale_action(self.predict(self._last_obs, deterministic=True)[0])  # type: ignore[arg-type]
        actions = actions if action_noise is None else (actions + action_noise()).clip(-1, 1)
        return self.policy.unscale_action(actions), actions

    def _train_expert(self, batch: Transitions) -> dict[str, torch.Tensor]:
        """Take a step of SAC on the true states."""
        expert, temperature = self.policy.state_actor, self._temperature()
        with torch.no_grad():
            next_actions, next_densities = draw(expert, batch.next_states)
            next_values = lowest(self.critic_target(batch.next_states, next_actions)) - temperature * next_densities
        critic_loss = self._fit_critics(batch.states, batch.actions, batch.returns + batch.discounts * next_values)
        actions, densities = draw(expert, batch.states)
        expert_loss = (temperature * densities - lowest(self.critic(batch.states, actions))).mean()
        descend(expert, expert_loss)
        self._adjust_temperature(densities.mean())
        return {"critic_loss": critic_loss, "expert_loss": expert_loss}

    def _update(self, batch_size: int) -> dict[str, torch.Tensor]:
        batch = self._transitions(batch_size, self.n_steps)
        if self.expert is None:
            losses = self._train_expert(batch)
            with torch.no_grad():
                means, log_stds, _ = self.policy.state_actor.get_action_dist_params(batch.states)
            labels, log_std = means.tanh(), log_stds.mean(0)
        else:
            losses, log_std = {}, torch.tensor(-20.0)
            labels = torch.as_tensor(self._expert_actions(batch.true_states), dtype=torch.float32, device=self.device)

        imitation_loss = (self.actor.get_action_dist_params(batch.observations)[0].tanh() - labels).square().mean()
        descend(self.actor, imitation_loss)
        # The actor explores as widely as the expert does on average.
        layer: Any = self.actor.log_std
        layer.weight.data.zero_()
        layer.bias.data.copy_(log_std)
        return losses | {"imitation_loss": imitation_loss}
