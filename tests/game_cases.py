"""Games with known answers, and SciPy's answer to any other."""

import numpy as np
import scipy.linalg

import rhpg_jax as rhpg
from tests.helpers import radius, random_plant, scipy_optimum

# Al-Tamimi, Lewis and Abu-Khalaf's F-16. With Q = R = I its least gamma is 0.3638.
F16 = (
    np.array([[0.906488, 0.0816012, -0.0005], [0.0741349, 0.90121, -0.000708383], [0, 0, 0.132655]]),
    np.array([[-0.00150808], [-0.0096], [0.867345]]),
    np.array([[0.00951892], [0.00038373], [0]]),
)


def two_state():
    """A, B and G = I of the paper's plant. With Q = R = I its least gamma is 2.317."""
    plant = rhpg.load_plant("two-state")
    return np.array(plant.A), np.array(plant.B), np.eye(2)


def random_game(seed):
    """A, B and G, with three states and two of each input. A is unstable."""
    A, B, *_ = random_plant(seed)
    return 1.3 * A / np.abs(np.linalg.eigvals(A)).max(), B, np.random.default_rng([seed, 2]).normal(size=(3, 2))


def scipy_saddle(A, B, G, gamma):
    """The controller's gain and the disturbance's for Q = R = I, or None if gamma cannot be met."""
    (n, m), d = B.shape, G.shape[1]
    R = scipy.linalg.block_diag(np.eye(m), -(gamma**2) * np.eye(d))
    try:
        K, P = scipy_optimum(A, np.hstack([B, G]), np.eye(n), R)
    except (np.linalg.LinAlgError, ValueError):
        return None
    met = np.linalg.eigvalsh(gamma**2 * np.eye(d) - G.T @ P @ G)[0] > 0 and radius(A, B, K[:m]) < 1
    return (K[:m], K[m:]) if met and swept_gain(A, B, G, K[:m], 300) <= gamma else None


def least_gamma(A, B, G):
    low, high = 1e-3, 1e3
    for _ in range(20):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if scipy_saddle(A, B, G, middle) is None else (low, middle)
    return high


def swept_gain(A, B, G, K, frequencies=20_000):
    """The largest gain from w to (x, u) on a grid."""
    z = np.exp(1j * np.linspace(0, np.pi, frequencies))[:, None, None]
    responses = np.vstack([np.eye(len(A)), -K]) @ np.linalg.solve(z * np.eye(len(A)) - (A - B @ K), G[None])
    return np.linalg.svd(responses, compute_uv=False).max()
