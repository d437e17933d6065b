"""The share of a family of pendulums that three gains hold: python -m benchmarks.robust [FOLDER].

Mass and length are log-uniform around 1 kg and 1 m: within a factor of 2 and of its root. The picture goes to FOLDER.
"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import rhpg_jax as rhpg
from rhpg_jax._plotting import describe, panels, save_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DT, GRAVITY = 0.02, 9.81
SPREAD = np.array([2.0, 2.0**0.5])  # of the mass and of the length
KEY = jax.random.key(0)
Pendulum = tuple[Array, Array]  # (angle, speed) and (mass, length)


def swing(x: Array, u: Array, body: Array) -> Array:
    mass, length = body
    speed = x[1] + DT * (GRAVITY / length * jnp.sin(x[0]) + u[0] / (mass * length**2))
    return jnp.stack([x[0] + DT * speed, speed])


def cost(x: Array, u: Array) -> Array:
    return x @ x + u @ u


def near_upright(key: Array) -> Array:
    """So near that the short episodes of a gain that does not yet hold the pendulum end before it has fallen."""
    return 1e-3 * jax.random.normal(key, (2,))


def nominal() -> rhpg.Simulator:
    return rhpg.Simulator(lambda x, u: swing(x, u, jnp.ones(2)), cost, near_upright, inputs=1)


def randomised() -> rhpg.Simulator:
    """Each episode has a pendulum of its own, which the state carries and the learner does not see."""

    def draw(key: Array) -> Pendulum:
        start, body = jax.random.split(key)
        return near_upright(start), SPREAD ** jax.random.uniform(body, (2,), minval=-1, maxval=1)

    def step(state: Pendulum, u: Array) -> Pendulum:
        return swing(state[0], u, state[1]), state[1]

    return rhpg.Simulator(step, cost, draw, inputs=1, to_state=lambda state: state[0])


def learn() -> dict[str, rhpg.Result]:
    """A batch lets the rare heavy pendulums count in each step. The disturbance is a torque, and gamma is found."""
    return {
        "nominal": rhpg.solve(nominal(), rhpg.LeastSquares(), KEY),
        "randomised": rhpg.solve(randomised(), rhpg.DiscountAnnealing(1500, rollout=250, batch=32), KEY),
        "worst-case": rhpg.solve(rhpg.WorstCase(nominal(), G=[DT**2, DT]), rhpg.LeastSquares(), KEY),
    }


def family(side: int, reach: float = 1.0) -> np.ndarray:
    """(side, side, 2) masses and lengths, at the centres of equally likely cells. A larger `reach` goes beyond them."""
    exponents = reach * (2 * (np.arange(side) + 0.5) / side - 1)
    return SPREAD ** np.stack(np.meshgrid(exponents, exponents), axis=-1)


def try_out(K: Array, bodies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each pendulum is within 0.01 of upright a minute after a start at 0.1 rad, and what that cost."""
    held, costs = _try_out(jnp.asarray(K), bodies.reshape(-1, 2))
    return np.reshape(held, bodies.shape[:-1]), np.reshape(costs, bodies.shape[:-1])


@jax.jit
def _try_out(K: Array, bodies: Array) -> tuple[Array, Array]:
    def run(body: Array) -> tuple[Array, Array]:
        def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, total = carry
            return swing(x, -K @ x, body), total + cost(x, -K @ x)

        x, total = jax.lax.fori_loop(0, round(60 / DT), step, (jnp.array([0.1, 0.0]), jnp.zeros(())))
        return (jnp.abs(x) < 0.01).all(), total

    return jax.vmap(run)(bodies)


def picture(results: dict[str, rhpg.Result]) -> "Figure":
    figure, axes = panels(len(results))
    wider, corners = family(80, reach=2), SPREAD ** np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
    for axis, (name, result) in zip(axes, results.items(), strict=True):
        held, share = try_out(result.K, wider)[0], try_out(result.K, family(40))[0].mean()
        axis.contourf(wider[..., 0], wider[..., 1], held, [0.5, 1.5], colors="#56B4E9")
        axis.fill([], [], color="#56B4E9", label="held")
        axis.plot(*corners.T, color="black", label="the family")
        axis.set(xscale="log", yscale="log")
        axis.minorticks_off()
        axis.set_xticks(ticks := [0.25, 0.5, 1, 2, 4], map(str, ticks))
        axis.set_yticks(ticks := [0.5, 0.7, 1, 1.4, 2], map(str, ticks))
        describe(axis, f"the {name} gain holds {share:.0%}", "mass (kg)", "length (m)", loc="upper right")
    return figure


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    results = learn()
    print("| Gain | K | Status | Queries | Share held | Cost on the nominal pendulum |\n|---|---|---|---|---|---|")
    for name, result in results.items():
        share, at_nominal = try_out(result.K, family(40))[0].mean(), try_out(result.K, family(1))[1].item()
        gain, status = np.round(np.asarray(result.K[0]), 1).tolist(), rhpg.Status(int(result.status)).name
        print(f"| {name} | {gain} | `{status}` | {result.queries:,} | {share:.1%} | {at_nominal:.1f} |")
    save_figure(picture(results), Path(sys.argv[1] if sys.argv[1:] else "docs/figures") / "robust.png", overwrite=True)


if __name__ == "__main__":
    main()
