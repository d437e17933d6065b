"""MuJoCo models as problems. MuJoCo is imported only when one is made."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from rhpg_jax._core import checks
from rhpg_jax._core.types import Numbers
from rhpg_jax._problems.python.python_simulator import PythonSimulator


class MjModel(Protocol):
    """What is read of a `mujoco.MjModel`."""

    nq: int
    nv: int
    na: int
    nu: int
    qpos0: np.ndarray


def from_mujoco(
    model: MjModel,
    cost: Callable[[np.ndarray, np.ndarray], float],
    *,
    qpos: Numbers | None = None,
    ctrl: Numbers | None = None,
    spread: Numbers = 1e-6,
    max_steps: int = 1000,
) -> PythonSimulator:
    """A problem from a MuJoCo model that is to be held in a pose.

    The state x is the distance from the pose, as `mj_differentiatePos` gives it, so that a quaternion takes three
    numbers; then `qvel`; then `act`, if the actuators have states. The input u is added to `ctrl`.

    Args:
        model: a `mujoco.MjModel`. One step of the problem is one `mj_step`.
        cost: `cost(x, u)` gives the cost of one step.
        qpos: (nq,) the pose; `model.qpos0` by default.
        ctrl: (nu,) controls that about hold it; zeros by default.
        spread: the standard deviation of x at the start, a number or (2 nv + na,). The default is small enough that
            no contact opens or closes, and needs float64.
        max_steps: the longest episode.

    >>> import jax, mujoco, rhpg_jax as rhpg
    >>> model = mujoco.MjModel.from_xml_string('''
    ...     <mujoco><option timestep="0.02"/>
    ...       <worldbody><body><joint name="hinge" axis="0 1 0"/><geom size="0.05" pos="0 0 0.5"/></body></worldbody>
    ...       <actuator><motor joint="hinge"/></actuator>
    ...     </mujoco>''')
    >>> problem = rhpg.from_mujoco(model, lambda x, u: x @ x + u @ u, spread=1e-3)
    >>> problem.n, problem.m
    (2, 1)
    """
    import mujoco

    if not isinstance(model, mujoco.MjModel):
        raise TypeError(f"model must be a mujoco.MjModel, but it is {model!r:.60}.")
    if not model.nu:
        raise ValueError("model has no actuator, so there is nothing to control it with.")
    checks.function("cost", cost)
    nv, n = model.nv, 2 * model.nv + model.na
    pose = _vector("qpos", model.qpos0 if qpos is None else qpos, model.nq)
    holding = _vector("ctrl", np.zeros(model.nu) if ctrl is None else ctrl, model.nu)
    scale = checks.positive("spread", spread, max_ndim=1)
    scale = _vector("spread", scale, n) if scale.ndim else scale
    data = mujoco.MjData(model)

    def start(x: np.ndarray) -> None:
        mujoco.mj_resetData(model, data)
        data.qpos, data.qvel, data.act = pose, x[nv : 2 * nv], x[2 * nv :]
        mujoco.mj_integratePos(model, data.qpos, x[:nv], 1)

    def state() -> np.ndarray:
        distance = np.zeros(nv)
        mujoco.mj_differentiatePos(model, distance, 1, pose, data.qpos)
        return np.concatenate([distance, data.qvel, data.act])

    def episode(policy: Callable[[np.ndarray], np.ndarray], steps: int, seed: int) -> list[float]:
        start(scale * np.random.default_rng(seed).normal(size=n))
        costs = []
        for _ in range(steps):
            x = state()
            u = policy(x)
            costs.append(cost(x, u))
            data.ctrl = holding + u
            mujoco.mj_step(model, data)
        return costs

    return PythonSimulator(episode, states=n, inputs=model.nu, max_steps=max_steps)


def _vector(name: str, value: Numbers, size: int) -> np.ndarray:
    vector = np.array(checks.real_array(name, value), float, ndmin=1)
    if vector.shape != (size,):
        raise ValueError(f"{name} has shape {vector.shape}, but for this model it must have shape {(size,)}.")
    return vector
