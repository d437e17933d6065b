"""Fit a quadratic to one-point queries around a gain, and scale the exploration to suit it.

With u0 = -K x0 + spread @ eta, the cost is z'Hz (+ a constant under noise) in z = (eta, x0 - centre). Regressing on
eta rather than on u0 keeps the fit well conditioned however large K is, and the centre does so however far out x0 is.
With an affine problem x0 ends in a 1, which gives the linear terms and the constant; otherwise the centre is 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhpg_jax._methods.common import tolerances
from rhpg_jax._numerics.factorizations import eigh, inverse, is_positive_definite
from rhpg_jax._numerics.linalg import all_finite, diagonal, every, largest, matmul, take, total
from rhpg_jax._numerics.random_stream import RandomStream
from rhpg_jax._numerics.regression import regress
from rhpg_jax._protocols.description import Description
from rhpg_jax._protocols.oracle import PERTURBATIONS, Oracle

MAX_RESCALINGS = 8  # of the exploration, in one stage


def unknowns(size: int) -> int:
    """The number of coefficients of a quadratic form in `size` variables."""
    return size * (size + 1) // 2


class Design(NamedTuple):
    """The static shape of a fit."""

    problem: Description
    queries: int
    states: int  # how many entries of x0 are regressed on: all, or none if there are too many
    intercept: bool  # whether the cost may have a constant term

    @property
    def input_terms(self) -> int:
        """The leading coefficients: those that involve eta, and so decide the gain."""
        return unknowns(self.problem.m + self.states) - unknowns(self.states)

    @property
    def varying(self) -> int:
        """How many of the `states` are not the constant 1."""
        return self.states - (self.problem.affine and self.states > 0)

    @property
    def watched(self) -> int:
        """For how many states the error of their own cost is kept. Exact costs leave too few spare queries to tell."""
        return 0 if self.problem.exact else self.varying

    @property
    def terms(self) -> int:
        """The constant, if there is one, comes last."""
        return unknowns(self.problem.m + self.states) + (self.intercept and self.varying == self.states)

    @property
    def positions(self) -> np.ndarray:
        """For each entry of the symmetric H, its coefficient. They run through the upper triangle row by row."""
        size = self.problem.m + self.states
        upper = np.zeros((size, size), np.int32)
        upper[np.triu_indices(size)] = np.arange(unknowns(size))
        return np.maximum(upper, upper.T)

    def blank(self) -> "Fit":
        n, k = self.problem.n, self.input_terms + self.watched + 1
        return Fit(*(jnp.zeros(shape, self.problem.dtype) for shape in [self.terms, (k, k), (), n, (n, n), 3, (), ()]))


class Fit(NamedTuple):
    """The fit to one block of queries, or the mean of the fits to several."""

    coefficients: Array  # (terms,)
    covariance: Array  # for one block, in units of `residual` squared; see `standard_errors`
    residual: Array  # the standard deviation of what the quadratic does not explain; infinite if too few episodes count
    centre: Array  # (n,)
    scatter: Array  # (n, n) the mean of (x0 - centre)(x0 - centre)'
    bend: Array  # (3,) the evidence for a quartic term; see `bend_size`
    stirred: Array  # the share of the residual's variance that grows with the exploration
    ambiguous: Array  # near 1 if x0 keeps to a sphere or the like, so that a constant cost passes for one of x0

    @property
    def moment(self) -> Array:
        """(n, n) the mean of x0 x0'."""
        shift = jnp.outer(self.centre, self.scatter[-1])
        return self.scatter + shift + shift.T + jnp.outer(self.centre, self.centre)

    def blocks(self, design: Design) -> tuple[Array, Array, Array]:
        """H_ee (m, m), H_ex (m, states) and H_xx (states, states)."""
        H, m = take(self.coefficients, design.positions), design.problem.m
        return H[:m, :m], H[:m, m:], H[m:, m:]

    def value(self, design: Design) -> Array:
        """The size of the mean cost that the scatter of x0 accounts for."""
        k = design.varying
        return jnp.abs(total(self.blocks(design)[2][:k, :k] * self.scatter[:k, :k]))

    def typical_cost(self, design: Design) -> Array:
        """That of x0 and of the exploration, without the constant."""
        return self.value(design) + total(jnp.abs(diagonal(self.blocks(design)[0])))

    def constant(self, design: Design) -> Array:
        return jnp.abs(self.coefficients[-1]) * float(design.intercept)

    def standard_errors(self, blocks: Any = 1) -> Array:
        """Of the input terms, the watched states' entries on H's diagonal, and `value`, after `blocks` blocks."""
        return self.residual * jnp.sqrt(diagonal(self.covariance) / blocks)

    def bend_size(self, blocks: Array) -> Array:
        """The size of a quartic term in the costs, in units of `residual`; 0 if noise can explain it."""
        overlap, variance, length = self.bend
        significant = overlap**2 * blocks > 25 * variance
        return jnp.where(significant, jnp.abs(overlap) / jnp.sqrt(length), 0)


def fit_block(
    design: Design, oracle: Oracle, stream: RandomStream, gain: Array, spread: Array, earlier: Fit | None = None
) -> Fit:
    """Make `design.queries` queries and fit them by QR. An `earlier` fit that is not blank lends its centre."""
    problem = design.problem
    eta = stream.channel(PERTURBATIONS).uniform((design.queries, problem.m), problem.dtype)
    x0, costs = oracle.sample(stream, gain, matmul(eta, spread.T))
    centre = jnp.zeros(problem.n, problem.dtype)
    if problem.affine:
        centre = jnp.append(x0[:, :-1].mean(axis=0), centre[-1])
        centre = centre if earlier is None else jnp.where(earlier.scatter[-1, -1] > 0, earlier.centre, centre)
        x0 -= centre[None]
    fit = _fit(design, jnp.vstack([eta.T, x0.T[: design.states]]), costs)
    return fit._replace(centre=centre, scatter=x0.T @ x0 / design.queries)


def _fit(design: Design, z: Array, costs: Array) -> Fit:
    """Of `costs` (queries,) on `z` (m + states, queries)."""
    m, dtype, limits = design.problem.m, design.problem.dtype, jnp.finfo(design.problem.dtype)
    rows, columns = np.triu_indices(len(z))
    features = take(z, rows) * take(z, columns) * np.where(rows == columns, 1, 2).astype(dtype)[:, None]
    if design.terms > len(rows):
        features = jnp.vstack([features, np.ones(design.queries, dtype)])
    own_terms = design.positions.diagonal()[m : m + design.watched]
    is_value = np.pad((rows >= m) & (columns < m + design.varying), (0, design.terms - len(rows)))
    singles = np.eye(design.terms, dtype=dtype)[:, [*range(design.input_terms), *own_terms]]
    functionals = jnp.hstack([singles, jnp.where(is_value, features.mean(axis=1), 0)[:, None]])
    drawn = z[: m + design.varying]
    quartic = ((drawn**2 / (drawn**2).mean(axis=1, keepdims=True)).mean(axis=0)) ** 2
    whole = jnp.ones((), dtype)
    if not design.problem.exact:  # an episode that ended early says nothing of the quadratic
        counts = costs != jnp.inf
        features, costs, quartic = (
            jnp.where(counts[None], features, 0),
            *(jnp.where(counts, a, 0) for a in (costs, quartic)),
        )
        whole = counts.astype(dtype).mean()
    # On a sphere |x0|^2 is a constant too: one faint extra query, which says that the constant is 0, keeps them apart.
    faint = np.eye(design.terms, dtype=dtype)[:, design.terms - design.intercept :] * (
        1e-3 if limits.bits < 64 else 1e-6
    )
    basis, coefficients, loadings = regress(
        jnp.hstack([features, faint]), jnp.pad(costs, (0, faint.shape[1])), functionals
    )
    ambiguous = (basis[:, design.queries :] ** 2).sum()
    basis, residuals = basis[:, : design.queries], costs - coefficients @ features
    # Few spare queries can leave a small residual by luck; it is never below the costs' own rounding.
    floor = limits.eps * jnp.abs(costs) + limits.tiny
    # Dividing by sqrt(1 - leverage) undoes the fit's pull, which makes the sandwich covariance unbiased.
    errors = jnp.maximum(jnp.abs(residuals) / jnp.sqrt(jnp.maximum(1 - (basis**2).sum(axis=0), 1e-4)), floor)
    residual = errors.max() * jnp.sqrt(((errors / errors.max()) ** 2).mean() / whole)  # squares could overflow
    influence = (loadings.T @ basis) * (errors / residual)[None]
    quartic -= (basis @ quartic) @ basis
    overlap, variance = quartic * residuals / residual, (quartic * errors / residual) ** 2 / design.queries
    bend = jnp.stack([overlap, variance, quartic**2]).mean(axis=1)
    if not design.problem.exact:
        broken = ~all_finite(costs)
        residual = jnp.where(broken, jnp.nan, jnp.where(whole < tolerances.WHOLE_EPISODES, jnp.inf, residual))
    fit = design.blank()._replace(coefficients=coefficients, covariance=influence @ influence.T, residual=residual)
    if design.problem.exact:
        return fit
    effort = (z[:m] ** 2).mean(axis=0)
    stirred = ((errors / residual) ** 2 * (effort - effort.mean())).mean() * effort.mean() / effort.var()
    return fit._replace(bend=bend, stirred=stirred, ambiguous=ambiguous)


def running_mean(mean: Fit, block: Fit, count: Array) -> Fit:
    """Add the `count`-th block to the mean of those before it."""
    weight = 1 / count.astype(block.residual.dtype)
    earlier = jnp.where(count == 1, 0, mean.residual)  # that of another stage, and maybe infinite
    residual = jnp.hypot(earlier * jnp.sqrt(1 - weight), block.residual * jnp.sqrt(weight))

    def in_new_units(fit: Fit) -> Fit:
        ratio = fit.residual / residual
        bend = fit.bend * jnp.stack([ratio, ratio**2, jnp.ones_like(ratio)])
        return fit._replace(covariance=fit.covariance * ratio**2, bend=bend, residual=residual)

    def mix(old: Array, new: Array) -> Array:
        return jnp.where(count == 1, new, old + weight * (new - old))

    return jax.tree.map(mix, in_new_units(mean), in_new_units(block))


class Minimum(NamedTuple):
    """Of a fit, over the gain."""

    correction: Array  # (m, n) what to add to the gain, which acts on x0 - centre
    error: Array  # (m, n) its standard error
    cost_matrix: Array  # (n, n) under the corrected gain


def minimize(design: Design, fit: Fit, spread: Array, blocks: Array) -> Minimum:
    """`fit` is a mean over `blocks` blocks. Its covariance reaches the gain to first order."""
    m, terms = design.problem.m, design.input_terms
    H_ee, H_ex, H_xx = fit.blocks(design)
    scale = jnp.abs(H_ee[0, 0])
    inverse_curvature = inverse(H_ee / scale)
    best = matmul(inverse_curvature, H_ex / scale)

    def response(term: Array) -> Array:
        change = (design.positions[:m] == term).astype(design.problem.dtype)
        return matmul(matmul(spread, inverse_curvature), change[:, m:] - matmul(change[:, :m], best)).ravel()

    sensitivity = jax.vmap(response)(jnp.arange(terms, dtype=jnp.int32))
    variance = ((fit.covariance[:terms, :terms] @ sensitivity) * sensitivity).sum(axis=0).reshape(best.shape)
    error = fit.residual / scale * jnp.sqrt(jnp.abs(variance) / blocks.astype(variance.dtype))
    return Minimum(matmul(spread, best), error, H_xx - matmul(H_ex.T, best))


def rebalance(design: Design, fit: Fit, spread: Array, floor: Any = 0.0, boldness: Any = 1.0) -> tuple[Array, Array]:
    """A spread whose exploration costs `boldness` times as much as x0 does, and whether `spread` was near enough.

    This is what makes the methods blind to the units of the inputs and of the cost.
    """
    curvatures, directions = eigh(fit.blocks(design)[0])
    doubt = curvature_doubt(design, fit)
    resolved = jnp.abs(curvatures) > doubt
    wanted = boldness * (fit.value(design) + 4 * fit.residual + floor) / design.problem.m
    ratios = wanted / jnp.where(resolved, jnp.abs(curvatures), doubt / 4)
    leeway = jnp.finfo(spread.dtype).eps ** -0.35 if design.problem.exact and design.states else 30.0
    balanced = every(resolved & (ratios < leeway) & (ratios > 1 / leeway))
    rescaled = matmul(spread, directions * jnp.sqrt(ratios)[None])
    return jnp.where(all_finite(rescaled), rescaled, spread), balanced


def curvature_doubt(design: Design, fit: Fit, blocks: Any = 1) -> Array:
    """An eigenvalue of H_ee that is smaller than this may have either sign."""
    return 3 * largest(take(fit.standard_errors(blocks), design.positions.diagonal()[: design.problem.m]))


def is_degenerate(moment: Array) -> Array:
    """Whether the initial states, whose mean x0 x0' this is, stay in a subspace."""
    scale = jnp.sqrt(diagonal(moment))
    margin = 16 * jnp.finfo(moment.dtype).eps * np.eye(len(moment), dtype=moment.dtype)
    return all_finite(moment) & ~is_positive_definite(moment / jnp.outer(scale, scale) - margin)


def first_spread(problem: Description) -> Array:
    """(m, m) exploration for the very first queries: small, as a simulator may be nonlinear."""
    return (1.0 if problem.exact else 0.01) * jnp.eye(problem.m, dtype=problem.dtype)


def uncentred(gain: Array, centre: Array, problem: Description) -> Array:
    """The gain on x0 that does what `gain` does on x0 - centre."""
    return gain.at[:, -1].add(-matmul(gain, centre)) if problem.affine else gain
