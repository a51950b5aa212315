"""Auxiliary-delayed SAC (Wu, Zhan, Wang and others, ICML 2024)."""

from typing import Any, ClassVar

import numpy as np
import torch

from tddp_gym import validation

from .base import HindsightSAC, descend
from .policies import draw, lowest


class ADSAC(HindsightSAC):
    """Learns SAC's values on a task with a shorter delay, and with them trains an actor for the real one.

    The auxiliary state is the true state `auxiliary_delay` steps before an action takes effect, and the actions applied
    since. The critics and a second actor see it in hindsight. Only the actor on the observation ever acts. The method
    is made for fixed lags, and takes random ones as `BPQL` does.

    Args:
        policy, env, settings: as for `BPQL`. Each sample has a return of 1 to `n_steps` steps.
        auxiliary_delay: the shorter delay, in steps.

    Example:
        >>> env = gym.make("tddp-rl/MetalCutting-v1", action_lag=6)
        >>> ADSAC("MlpPolicy", env, auxiliary_delay=2, seed=0).learn(100).num_timesteps
        100
    """

    run_name = "AD-SAC"
    defaults: ClassVar[dict[str, Any]] = {"learning_starts": 5_000, "n_steps": 3}
    has_state_actor = True

    def __init__(self, policy: Any, env: Any, *arguments: Any, auxiliary_delay: int = 0, **settings: Any) -> None:
        self.auxiliary_delay = validation.count("auxiliary_delay", auxiliary_delay, 0)
        if not arguments and "learning_rate" not in settings:
            settings.setdefault("critic_learning_rate", 1e-3)
        super().__init__(policy, env, *arguments, **settings)

    def _setup_model(self) -> None:
        super()._setup_model()
        if self.log_ent_coef is not None:
            # Each actor has a temperature of its own.
            self.log_ent_coef = self.log_ent_coef.detach().repeat(2).requires_grad_()
            self.ent_coef_optimizer = torch.optim.Adam([self.log_ent_coef])

    def _update(self, batch_size: int) -> dict[str, torch.Tensor]:
        # SB3 seeds NumPy's global generator.
        batch = self._transitions(batch_size, 1 + np.random.randint(self.n_steps, size=batch_size))  # noqa: NPY002
        temperature, auxiliary_temperature = self._temperature().expand(2)
        auxiliary_actor, targets = self.policy.state_actor, self.critic_target.q_networks

        with torch.no_grad():
            auxiliary_actions, auxiliary_densities = draw(auxiliary_actor, batch.next_states)
            auxiliary_values = targets[0](torch.hstack([batch.next_states, auxiliary_actions]))[:, 0]
            actions, densities = draw(self.actor, batch.next_observations)
            values = targets[-1](torch.hstack([batch.next_states, actions]))[:, 0]
            next_values = torch.minimum(
                auxiliary_values - auxiliary_temperature * auxiliary_densities, values - temperature * densities
            )
        critic_loss = self._fit_critics(batch.states, batch.actions, batch.returns + batch.discounts * next_values)
        self._adjust_temperature(torch.stack([densities.mean(), auxiliary_densities.mean()]))

        if torch.rand(()) < 0.5:
            name, actor, inputs, weight = "actor_loss", self.actor, batch.observations, temperature
        else:
            name, actor, inputs, weight = "auxiliary_actor_loss", auxiliary_actor, batch.states, auxiliary_temperature
        actions, densities = draw(actor, inputs)
        actor_loss = (weight * densities - lowest(self.critic(batch.states, actions))).mean()
        descend(actor, actor_loss)
        return {"critic_loss": critic_loss, name: actor_loss}
