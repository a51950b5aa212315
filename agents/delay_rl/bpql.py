"""Belief projection-based Q-learning (Kim, Kim, Kwon and Han, NeurIPS 2023)."""

from typing import Any, ClassVar

import torch

from .base import HindsightSAC, descend
from .policies import draw, lowest


class BPQL(HindsightSAC):
    """Trains SAC with critics that see the true state at which an action takes effect. The actor sees the observation.

    So the critics' input does not grow with the lag. The method is made for fixed lags. Under random ones, this class
    learns from each action at the step when it arrives, and the commands hold each message to the longest lag.

    Args:
        policy: "MlpPolicy".
        env: one of our envs, or any with continuous actions under `Lagged` or `VectorLagged`.
        settings: those of SB3's SAC, and `critic_learning_rate`. The defaults are the authors'.

    Example:
        >>> from tddp_gym.wrappers import Lagged
        >>> env = Lagged(gym.make("Pendulum-v1"), action_lag=9)
        >>> model = BPQL("MlpPolicy", env, seed=0).learn(100)
        >>> model.predict(env.reset()[0])[0].shape
        (1,)
    """

    run_name = "BPQL"
    defaults: ClassVar[dict[str, Any]] = {"learning_starts": 10_000}

    def _update(self, batch_size: int) -> dict[str, torch.Tensor]:
        batch, temperature = self._transitions(batch_size, self.n_steps), self._temperature()
        with torch.no_grad():
            next_actions, next_densities = draw(self.actor, batch.next_observations)
            next_values = lowest(self.critic_target(batch.next_states, next_actions)) - temperature * next_densities
        critic_loss = self._fit_critics(batch.states, batch.actions, batch.returns + batch.discounts * next_values)

        actions, densities = draw(self.actor, batch.observations)
        actor_loss = (temperature * densities - lowest(self.critic(batch.states, actions))).mean()
        descend(self.actor, actor_loss)
        self._adjust_temperature(densities.mean())
        return {"critic_loss": critic_loss, "actor_loss": actor_loss}
