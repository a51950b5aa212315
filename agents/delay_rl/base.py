"""What the methods for delay share: SB3's SAC around a buffer that stores hindsight."""

import warnings
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from stable_baselines3 import SAC
from stable_baselines3.common.utils import FloatSchedule, update_learning_rate

from agents.common.interface.env_link import link_to
from agents.common.interface.vec_env import monitored
from tddp_gym import validation
from tddp_gym.core.rules import Layout
from tddp_gym.errors import InvalidInputError, TddpWarning

from .buffer import HindsightBuffer, Transitions
from .policies import HindsightPolicy

Self = TypeVar("Self", bound="HindsightSAC")
_UNSUPPORTED = ("use_sde", "optimize_memory_usage", "replay_buffer_class")


def descend(network: Any, loss: torch.Tensor) -> None:
    """Take one step of a network's optimiser. No other network's gradient is computed."""
    network.optimizer.zero_grad()
    loss.backward(inputs=list(network.parameters()))
    network.optimizer.step()


class HindsightSAC(SAC):
    """A subclass gives its authors' `defaults`, and one `_update` of the networks."""

    policy_aliases: ClassVar[dict[str, Any]] = {"MlpPolicy": HindsightPolicy}
    run_name: ClassVar[str]
    defaults: ClassVar[dict[str, Any]] = {}
    has_state_actor: ClassVar[bool] = False
    auxiliary_delay = 0
    policy: HindsightPolicy
    replay_buffer: HindsightBuffer

    def __init__(
        self, policy: Any, env: Any, *arguments: Any, critic_learning_rate: Any = None, **settings: Any
    ) -> None:
        if unsupported := [name for name in _UNSUPPORTED if settings.get(name)]:
            raise InvalidInputError(f"{self.run_name} does not take {unsupported[0]}.")
        space = getattr(env, "single_action_space", getattr(env, "action_space", None))
        if not isinstance(space, spaces.Box | None):
            raise InvalidInputError(f"{self.run_name} needs continuous actions, as SAC does, but the env has {space}.")
        self.critic_learning_rate = critic_learning_rate
        super().__init__(policy, env, *arguments, **self.defaults | settings)

    @staticmethod
    def _wrap_env(env: Any, verbose: int = 0, monitor_wrapper: bool = True) -> Any:
        return monitored(env) if isinstance(env, VectorEnv) else SAC._wrap_env(env, verbose, monitor_wrapper)

    def _env_layout(self) -> Layout:
        layout = link_to(self.env).optional("observation_layout")
        if layout is None:
            raise InvalidInputError(
                f"{self.run_name} needs an env with lags. Wrap it, as in tddp_gym.wrappers.Lagged(env, action_lag=3)."
            )
        if self.observation_space.shape != (layout.size,):
            raise InvalidInputError(
                f"{self.run_name} needs the lagged observation of {layout.size} numbers, but a wrapper changes it to "
                f"the shape {self.observation_space.shape}. Put that wrapper inside Lagged."
            )
        return layout

    def _policy_keywords(self) -> dict[str, Any]:
        size = self.layout.reading_size + self.auxiliary_delay * int(np.prod(self.action_space.shape or ()))
        return {"state_size": size, "has_state_actor": self.has_state_actor}

    def _setup_model(self) -> None:
        # A saved model holds its layout as a list.
        self.layout: Layout = Layout(*self.layout) if self.env is None else self._env_layout()
        self.replay_buffer_class = HindsightBuffer
        self.replay_buffer_kwargs = {"layout": self.layout, "auxiliary_delay": self.auxiliary_delay}
        given, steps = self.policy_kwargs, validation.count("n_steps", self.n_steps)
        self.policy_kwargs = given | self._policy_keywords()
        if "optimizer_class" not in given:
            # This is the same Adam, in a fraction of the time.
            self.policy_kwargs["optimizer_kwargs"] = {"fused": True} | (given.get("optimizer_kwargs") or {})
        # SB3 would warn that a buffer of our own ignores n_steps.
        self.n_steps = 1
        super()._setup_model()
        self.policy_kwargs, self.n_steps = given, steps
        # This is the buffer and the step count of the latest step that was stored.
        self._stored: tuple[HindsightBuffer, int] | None = None

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_stored", "replay_buffer_kwargs"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        modules, tensors = super()._get_torch_save_params()
        return modules + ["policy.state_actor.optimizer"] * self.has_state_actor, tensors

    def learn(  # type: ignore[override]
        self: Self,
        total_timesteps: int,
        callback: Any = None,
        log_interval: int = 4,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train for so many steps of the env. The arguments are SB3's."""
        name = tb_log_name or self.run_name
        super().learn(total_timesteps, callback, log_interval, name, reset_num_timesteps, progress_bar)
        if self.replay_buffer.dones.any() and not self.replay_buffer.is_arrival.any():
            warnings.warn("Each episode ended before an action arrived, so nothing was learned.", TddpWarning, 2)
        return self

    def _setup_learn(self, total_timesteps: int, callback: Any = None, reset: bool = True, *rest: Any) -> Any:  # type: ignore[override]
        # An episode can go on only if the buffer holds all of its steps.
        if reset or self._stored != (self.replay_buffer, self.num_timesteps):
            self._last_obs = None
        begins, result = self._last_obs is None, super()._setup_learn(total_timesteps, callback, reset, *rest)
        if begins:
            self._begin(np.arange(self.n_envs))
        return result

    def _begin(self, members: np.ndarray) -> None:
        observations: Any = self._last_obs if self._vec_normalize_env is None else self._last_original_obs
        self.replay_buffer.begin(members, observations, self.env.unwrapped.reset_infos)  # type: ignore[union-attr]

    def _store_transition(self, buffer: Any, action: Any, new_obs: Any, reward: Any, dones: Any, infos: Any) -> None:  # type: ignore[override]
        super()._store_transition(buffer, action, new_obs, reward, dones, infos)
        self._stored = buffer, self.num_timesteps
        if dones.any():
            self._begin(np.flatnonzero(dones))

    def train(self, gradient_steps: int, batch_size: int = 64) -> None:
        if not self.replay_buffer.is_arrival.any():
            return
        self.policy.set_training_mode(True)
        actors = [self.actor, self.policy.state_actor] if self.has_state_actor else [self.actor]
        self._update_learning_rate([actor.optimizer for actor in actors])
        schedule = self.lr_schedule if self.critic_learning_rate is None else FloatSchedule(self.critic_learning_rate)
        for optimizer in filter(None, (self.critic.optimizer, self.ent_coef_optimizer)):
            update_learning_rate(optimizer, schedule(self._current_progress_remaining))

        online, targets = list(self.critic.parameters()), list(self.critic_target.parameters())
        for _ in range(gradient_steps):
            for name, loss in self._update(batch_size).items():
                self.logger.record_mean(f"train/{name}", loss.item())
            self._n_updates += 1
            if self._n_updates % self.target_update_interval == 0:
                with torch.no_grad():
                    for weight, target in zip(online, targets, strict=True):
                        target.lerp_(weight, self.tau)
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        self.logger.record("train/ent_coef", self._temperature().flatten()[0].item())

    def _update(self, batch_size: int) -> dict[str, torch.Tensor]:
        """Take one gradient step, and return its losses by name."""
        raise NotImplementedError

    def _transitions(self, batch_size: int, steps: Any) -> Transitions:
        return self.replay_buffer.transitions(batch_size, steps, self.gamma, self._vec_normalize_env)

    def _temperature(self) -> torch.Tensor:
        return self.ent_coef_tensor if self.log_ent_coef is None else self.log_ent_coef.detach().exp()

    def _adjust_temperature(self, log_density: torch.Tensor) -> None:
        """Move a learned temperature so that the policy's mean log-density meets the target entropy."""
        if self.log_ent_coef is not None and self.ent_coef_optimizer is not None:
            self.log_ent_coef.grad = -(log_density.detach() + float(self.target_entropy)).reshape(-1)
            self.ent_coef_optimizer.step()

    def _fit_critics(self, states: torch.Tensor, actions: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        loss = 0.5 * (torch.hstack(self.critic(states, actions)) - targets[:, None]).square().mean(0).sum()
        descend(self.critic, loss)
        return loss
