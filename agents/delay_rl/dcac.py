"""Delay-correcting actor-critic (Bouteiller, Ramstedt, Beltrame, Pal and Binas, ICLR 2021)."""

from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ContinuousCritic
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.sac.policies import SACPolicy

from tddp_gym import validation
from tddp_gym.core.rules import Layout
from tddp_gym.errors import InvalidInputError

from .base import HindsightSAC, descend
from .buffer import Fragments
from .policies import draw, lowest

# Older ages share one entry of the one-hot code.
_OLDEST_CODED = 12


class OneHotAges(BaseFeaturesExtractor):
    """Follows the observation with the one-hot codes of those `columns` that hold ages."""

    scale: torch.Tensor
    offset: torch.Tensor

    def __init__(self, observation_space: spaces.Box, columns: list[int], oldest: int) -> None:
        super().__init__(observation_space, observation_space.shape[0] + len(columns) * (oldest + 1))
        self.columns, self.oldest = columns, oldest
        # The steps are `scale` × entry + `offset`, which normalisation changes during training.
        self.register_buffer("scale", torch.ones(len(columns)))
        self.register_buffer("offset", torch.zeros(len(columns)))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        steps = (self.scale * observations[:, self.columns] + self.offset).round().clamp(0, self.oldest).long()
        return torch.hstack([observations, torch.nn.functional.one_hot(steps, self.oldest + 1).flatten(1)])


class ValuePolicy(SACPolicy):
    """SAC's networks, whose critics take no action and so give the value of an observation."""

    def make_critic(self, features_extractor: Any = None) -> ContinuousCritic:
        keywords = self._update_features_extractor(self.critic_kwargs, features_extractor)
        # As a shared extractor, it would pass no gradient back to the actions in the observation.
        keywords |= {"action_space": spaces.Box(-1, 1, (0,)), "share_features_extractor": False}
        return ContinuousCritic(**keywords).to(self.device)


class DCAC(HindsightSAC):
    """Trains an actor and a critic under random lags, by turning stored steps into steps of the present policy.

    For as long as no new action could have reached a stored reading, the actions can be drawn anew. That gives
    multi-step returns without bias, and the actor climbs them through the whole chain. It needs no true state. Steps
    whose action shows in the very next reading are left out, so the commands hold each action for at least one step.

    Args:
        policy, env, settings: as for `BPQL`, without `n_steps`.
        reward_scale: multiplies the rewards, beside an `ent_coef` of 1.

    Example:
        >>> env = gym.make("tddp-rl/MetalCutting-v1", action_lag=[0, 0.5, 0.5], sensor_lag=[0.5, 0.5])
        >>> DCAC("MlpPolicy", env, seed=0).learn(100).num_timesteps
        100
    """

    policy_aliases: ClassVar[dict[str, Any]] = {"MlpPolicy": ValuePolicy}
    run_name = "DCAC"
    defaults: ClassVar[dict[str, Any]] = {"learning_starts": 10_000, "batch_size": 128, "ent_coef": 1.0}

    def __init__(self, policy: Any, env: Any, *arguments: Any, reward_scale: float = 5.0, **settings: Any) -> None:
        if settings.get("n_steps", 1) != 1:
            raise InvalidInputError("DCAC does not take n_steps: the lags decide how long its returns are.")
        self.reward_scale = validation.number("reward_scale", reward_scale, positive=True)
        self._action_unit: np.ndarray | None = None
        super().__init__(policy, env, *arguments, **settings)

    def _env_layout(self) -> Layout:
        if not (layout := super()._env_layout()).memory:
            raise InvalidInputError("DCAC needs a lag of at least one step, such as action_lag=1.")
        return layout

    def _policy_keywords(self) -> dict[str, Any]:
        ages = {"columns": self.layout.age_columns, "oldest": min(self.layout.memory, _OLDEST_CODED)}
        return {"features_extractor_class": OneHotAges, "features_extractor_kwargs": ages}

    def _measured_action_unit(self) -> np.ndarray:
        """Return what the action 1 adds to its entries in the observation, whatever wrappers rescale them."""
        buffer, end = self.replay_buffer, self.layout.sent_columns.stop
        is_running = buffer.dones[: buffer.size()] == 0
        actions = buffer.actions[: buffer.size()][is_running]
        shown = buffer.next_observations[: buffer.size(), :, end - actions.shape[1] : end][is_running]
        actions, shown = actions - actions.mean(0), shown - shown.mean(0)
        unit = (actions * shown).sum(0) / (actions**2).sum(0).clip(1e-30)
        if (np.abs(shown - unit * actions) > 1e-3 * np.abs(unit) + 1e-6).any():
            raise InvalidInputError(
                "DCAC replaces the sent actions in the observation, but a wrapper changes them there. Put that wrapper "
                "inside Lagged, or normalise with VecNormalize."
            )
        return unit

    def train(self, gradient_steps: int, batch_size: int = 64) -> None:
        layout, normalizer = self.layout, self._vec_normalize_env
        unit = self._measured_action_unit() if self._action_unit is None else self._action_unit
        # A few steps may leave the unit open, so it is kept only once there are more.
        self._action_unit = unit if self.replay_buffer.size() > 10 else None
        mean, deviation = np.zeros(layout.size), np.ones(layout.size)
        if normalizer is not None and normalizer.norm_obs:
            moments: Any = normalizer.obs_rms
            mean, deviation = moments.mean, np.sqrt(moments.var + normalizer.epsilon)
        slopes = np.tile(unit, layout.memory) / deviation[layout.sent_columns]
        self._slopes = torch.as_tensor(slopes, dtype=torch.float32, device=self.device)
        for network in (self.actor, self.critic, self.critic_target):
            ages: Any = network.features_extractor
            ages.scale.copy_(torch.as_tensor(layout.age_unit * deviation[layout.age_columns]))
            ages.offset.copy_(torch.as_tensor(layout.age_unit * mean[layout.age_columns]))
        super().train(gradient_steps, batch_size)

    def _resampled(self, fragments: Fragments) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Draw each fragment's actions anew. Return them, their log-densities, and the last observation with them."""
        sent, observations, drawn = self.layout.sent_columns, fragments.observations[0], []
        changes = torch.zeros_like(observations[:, sent])
        for step, stored in enumerate(fragments.actions):
            actions, densities = draw(self.actor, observations)
            drawn.append((actions, densities))
            changes = torch.hstack([changes[:, actions.shape[1] :], actions - stored])
            shift = torch.nn.functional.pad(self._slopes * changes, (sent.start, self.layout.size - sent.stop))
            following = fragments.observations[step + 1] + shift
            observations = torch.where(fragments.is_inside[step, :, None], following, observations)
        actions, densities = map(torch.stack, zip(*drawn, strict=True))
        return actions, densities, observations

    def _update(self, batch_size: int) -> dict[str, torch.Tensor]:
        fragments, temperature = self.replay_buffer.fragments(batch_size, self._vec_normalize_env), self._temperature()
        is_used, no_action = fragments.is_inside[0], fragments.actions[0, :, :0]
        if not is_used.any():
            return {}

        _, densities, observations = self._resampled(fragments)
        steps = torch.arange(len(densities), device=self.device)[:, None]
        soft_rewards = self.reward_scale * fragments.rewards - temperature * densities
        returns = (self.gamma**steps * fragments.is_inside * soft_rewards).sum(0)
        discounts = self.gamma ** fragments.is_inside.sum(0) * ~fragments.is_terminal

        # The authors weigh the two losses within one Adam, which comes to the same as an Adam for each.
        actor_loss = -(returns + discounts * lowest(self.critic(observations, no_action)))[is_used].mean()
        descend(self.actor, actor_loss)
        with torch.no_grad():
            targets = returns + discounts * lowest(self.critic_target(observations, no_action))
        critic_loss = self._fit_critics(fragments.observations[0, is_used], no_action[is_used], targets[is_used])
        self._adjust_temperature(densities[0].mean())
        return {"critic_loss": critic_loss, "actor_loss": actor_loss}
