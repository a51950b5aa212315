"""What an agent is scored on: whole episodes of the plant itself, in physical units."""

from .episodes import Score
from .policies import Policy
from .testbed import Testbed

__all__ = ["Policy", "Score", "Testbed"]
