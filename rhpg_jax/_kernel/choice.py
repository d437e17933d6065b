"""Choose between the kernel and plain XLA: as far as can be told while tracing, and for the rest while lowering."""

import logging
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from rhpg_jax._kernel import tuning
from rhpg_jax._kernel.backends.platforms import backend_for_lowering, backend_on
from rhpg_jax._kernel.ir.code import Obstacle
from rhpg_jax._kernel.primitive import Backend, fused_while
from rhpg_jax._tracing.hooks import MissingHook

T = TypeVar("T")

_OBSTACLES = (Obstacle, MissingHook)
_log = logging.getLogger("rhpg_jax")


class Kernel(NamedTuple):
    """A wish to use the kernel."""

    required: bool  # raise at an obstacle, rather than fall back
    platform: str | None  # None if only lowering will tell, as inside a caller's transformation
    lanes: int  # the most runs side by side on a CPU

    def while_loop(self, test: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        """For use within the first function of `either`."""
        return fused_while(
            test, body, state, self._choose_backend, self.lanes, None if self.required else tuning.PAYS_UP_TO
        )

    def either(self, fused: Callable[[], T], plain: Callable[[], T]) -> tuple[T, bool]:
        """The result of one of two equivalent functions, and whether `fused` may have been the one."""
        try:
            if self.platform is None:
                return lax.cond(self.runs(), fused, plain), True
            backend_on(self.platform)
            return fused(), True
        except _OBSTACLES as obstacle:
            refuse_or_log(str(obstacle), self.required)
        return plain(), False

    def runs(self) -> Array:
        """Where `either` met no obstacle, whether the compiled program takes the kernel."""
        return jnp.array(True) if self.platform else _runs_p.bind(required=self.required)

    def _choose_backend(self, context: mlir.LoweringRuleContext) -> Backend | None:
        try:
            return backend_on(self.platform) if self.platform else backend_for_lowering(context)
        except _OBSTACLES:
            return None


def refuse_or_log(obstacle: str, required: bool) -> None:
    if required:
        raise ValueError(f"kernel=True, but the kernel cannot be used: {obstacle}. Leave out kernel= to fall back.")
    _log.info("Using plain XLA. The kernel cannot be used: %s.", obstacle)


def _lower(context: mlir.LoweringRuleContext, *, required: bool) -> list[object]:
    try:
        backend_for_lowering(context)
    except _OBSTACLES as obstacle:
        refuse_or_log(str(obstacle), required)
        return [mlir.ir_constant(np.False_)]
    return [mlir.ir_constant(np.True_)]


def _without_jit(*, required: bool) -> Array:
    refuse_or_log("jit is disabled", required)
    return jnp.array(False)


_runs_p = Primitive("rhpg_jax_kernel_runs")
_runs_p.def_abstract_eval(lambda *, required: jax.core.ShapedArray((), np.bool_))
_runs_p.def_impl(_without_jit)
mlir.register_lowering(_runs_p, _lower)  # type: ignore[arg-type]
