"""sb3-contrib's RecurrentPPO, and its ARS on a batched env. Importing this loads torch."""

from typing import Any

from tddp_gym.errors import MissingExtraError

try:
    from sb3_contrib import ARS, RecurrentPPO
except ImportError:
    raise MissingExtraError.naming("baselines", "sb3-contrib") from None

__all__ = ["BatchedARS", "RecurrentPPO"]


class BatchedARS(ARS):
    """ARS that counts its steps correctly when a candidate's episodes run side by side."""

    def _trigger_callback(self, _locals: dict[str, Any], _globals: dict[str, Any], callback: Any, n_envs: int) -> None:
        # `evaluate_policy` calls this once for each copy of the env, and ARS would add all the copies every time.
        self.num_timesteps += 1
        if self.num_timesteps % n_envs == 0:
            callback.on_step()
