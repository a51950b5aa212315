"""SAC's networks, with inputs that differ between the actor and the critics."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ContinuousCritic
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.sac.policies import Actor, SACPolicy


def draw(actor: Actor, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return reparameterised actions and their log-densities, as `action_log_prob` does in more time."""
    mean, log_std, _ = actor.get_action_dist_params(observations)
    noise = torch.randn_like(mean)
    actions = torch.tanh(mean + log_std.exp() * noise)
    densities = -0.5 * noise.square() - log_std - torch.log(1 + 1e-6 - actions.square())
    return actions, densities.sum(-1) - 0.5 * math.log(2 * math.pi) * mean.shape[-1]


def lowest(values: tuple[torch.Tensor, ...]) -> torch.Tensor:
    """Return the least of the critics' values for each sample."""
    return torch.hstack(values).amin(1)


class HindsightPolicy(SACPolicy):
    """The actor sees the observation, and the critics a state of `state_size` numbers.

    `state_actor` is a second actor that sees the state. Only training uses it, as it does the critics.
    """

    def __init__(self, *arguments: Any, state_size: int, has_state_actor: bool = False, **keywords: Any) -> None:
        self.state_space, self.has_state_actor = spaces.Box(-np.inf, np.inf, (state_size,)), has_state_actor
        super().__init__(*arguments, **keywords)

    def _on_states(self, keywords: dict[str, Any]) -> dict[str, Any]:
        extractor = FlattenExtractor(self.state_space)
        own = {"features_extractor": extractor, "features_dim": extractor.features_dim}
        return keywords | own | {"observation_space": self.state_space}

    def make_critic(self, features_extractor: Any = None) -> ContinuousCritic:
        return ContinuousCritic(**self._on_states(self.critic_kwargs)).to(self.device)

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        if self.has_state_actor:
            self.state_actor = Actor(**self._on_states(self.actor_kwargs))
            keywords = {"lr": lr_schedule(1), **self.optimizer_kwargs}
            self.state_actor.optimizer = self.optimizer_class(self.state_actor.parameters(), **keywords)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"state_size": self.state_space.shape[0], "has_state_actor": self.has_state_actor}
        return super()._get_constructor_parameters() | own
