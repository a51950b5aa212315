"""One direction of a link, as a value."""

import jax
import jax.numpy as jnp
from flax import struct

from ..lags import FRESH, Lag, newest_ages
from .traced import call


@struct.dataclass
class Link:
    """The messages that can still arrive, the newest first, and the one that the receiver holds."""

    sent: jax.Array
    received: jax.Array
    age: jax.Array
    memory: jax.Array
    """What `Lag.draws` passes from step to step."""

    @classmethod
    def start(cls, lag: Lag, first: jax.Array) -> "Link":
        return cls(jnp.tile(first, (lag.longest + 1, 1)), first, jnp.zeros((), int), jnp.full((1, 1), FRESH, int))

    def send(self, lag: Lag, message: jax.Array, uniform: jax.Array) -> "Link":
        """Send a message, whose lag follows from a uniform number."""
        lags, memory = call(lag.draws, uniform.reshape(1, 1), self.memory)
        age = call(newest_ages, self.age, jnp.asarray(lags, int)).reshape(())
        sent = jnp.concatenate([message[None], self.sent[:-1]])
        received = jnp.where(age > lag.longest, self.received, sent[jnp.minimum(age, lag.longest)])
        return Link(sent, received, age, memory.astype(int))
