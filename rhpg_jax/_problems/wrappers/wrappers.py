"""Both wrappers under their former import."""

from rhpg_jax._problems.wrappers.integral_action import IntegralAction
from rhpg_jax._problems.wrappers.output_feedback import OutputFeedback

__all__ = ["IntegralAction", "OutputFeedback"]
