"""What an agent is scored on: whole episodes of the plant itself, in physical units."""

from .policies import Policy
from .testbed import Testbed

__all__ = ["Policy", "Testbed"]
