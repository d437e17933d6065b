"""Fit a quadratic to one-point queries around a gain, and scale the exploration to suit it.

With u0 = -K x0 + spread @ eta, the cost is z'Hz (+ a constant under noise) in z = (eta, x0 - centre). Regressing on
eta rather than on u0 keeps the fit well conditioned however large K is, and the centre does so however far out x0 is.
With an affine problem x0 ends in a 1, which gives the linear terms and the constant; otherwise the centre is 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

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

    @property
    def numbers_in_use(self) -> int:
        """Roughly how many a fit holds at once: the features, their basis, and working copies of both."""
        return 6 * self.queries * self.terms

    def blank(self) -> "Fit":
        n, k = self.problem.n, self.input_terms + self.watched + 1
        shapes = [self.terms, (k, k), (), n, (n, n), 3, (), (), ()]
        return Fit(*(jnp.zeros(shape, self.problem.dtype) for shape in shapes))


class Fit(NamedTuple):
    """The fit to one block of queries, or the mean of the fits to several."""

    coefficients: Array  # (terms,)
    covariance: Array  # for one block, in units of `residual` squared; see `standard_errors`
    residual: Array  # the standard deviation of what the quadratic does not explain; infinite if too few episodes count
    centre: Array  # (n,)
    scatter: Array  # (n, n) the mean of (x0 - centre)(x0 - centre)'
    quartic_test: Array  # (3,) the sums of a score test for a quartic term; see `higher_order_share`
    input_noise_share: Array  # the share of the residual's variance that is due to the exploration
    constant_leverage: Array  # near 1 if x0 keeps to a sphere or the like, so that a constant passes for a cost of x0
    state_rounding: Array  # one rounding of x0, as a share of its scatter, in the state where that is largest

    def matrix(self, design: Design) -> Array:
        """(m + states, m + states) H."""
        return take(self.coefficients, design.positions)

    def curvature(self, design: Design) -> Array:
        """(m, m) the part of H that weighs eta."""
        return take(self.coefficients, design.positions[: design.problem.m, : design.problem.m])

    def state_weight(self, design: Design) -> Array:
        """(states, states) the part of H that weighs x0 - centre."""
        return take(self.coefficients, design.positions[design.problem.m :, design.problem.m :])

    def value(self, design: Design) -> Array:
        """The size of the mean cost that the scatter of x0 accounts for."""
        k = design.varying
        return jnp.abs(total(self.state_weight(design)[:k, :k] * self.scatter[:k, :k]))

    def exploration_cost(self, design: Design) -> Array:
        """The size of the mean cost that the exploration adds."""
        return total(jnp.abs(diagonal(self.curvature(design))))

    def typical_cost(self, design: Design) -> Array:
        """That of x0 and of the exploration, without the constant."""
        return self.value(design) + self.exploration_cost(design)

    def constant(self, design: Design) -> Array:
        return jnp.abs(self.coefficients[-1]) * float(design.intercept)

    def standard_errors(self, blocks: ArrayLike = 1) -> Array:
        """Of the input terms, the watched states' entries on H's diagonal, and `value`, after `blocks` blocks."""
        return self.residual * jnp.sqrt(diagonal(self.covariance) / blocks)

    def higher_order_share(self, blocks: Array) -> Array:
        """The size of a quartic term in the costs, in units of `residual`; 0 if noise can explain it."""
        score, variance, length = self.quartic_test
        significant = score**2 * blocks > tolerances.HIGHER_ORDER_ERRORS**2 * variance
        return jnp.where(significant, jnp.abs(score) / jnp.sqrt(length), 0)


def fit_block(
    design: Design, oracle: Oracle, stream: RandomStream, gain: Array, spread: Array, earlier: Fit | None = None
) -> Fit:
    """Make `design.queries` queries and fit them by QR. An `earlier` fit that is not blank lends its centre."""
    problem = design.problem
    eta = stream.channel(PERTURBATIONS).uniform((design.queries, problem.m), problem.dtype)
    x0, costs = oracle.sample(stream, gain, matmul(eta, spread.T))
    centre, rounding = jnp.zeros(problem.n, problem.dtype), jnp.asarray(jnp.finfo(problem.dtype).eps)
    if problem.affine:
        centre = jnp.append(x0[:, :-1].mean(axis=0), centre[-1])
        centre = centre if earlier is None else jnp.where(earlier.scatter[-1, -1] > 0, earlier.centre, centre)
        rounding, x0 = _state_rounding(x0[:, :-1], problem), x0 - centre[None]
    fit_costs = _fit_exact_costs if problem.exact else _fit_observed_costs
    fit = fit_costs(design, jnp.vstack([eta.T, x0.T[: design.states]]), costs)
    return fit._replace(centre=centre, scatter=x0.T @ x0 / design.queries, state_rounding=rounding)


def _state_rounding(x0: Array, problem: Description) -> Array:
    """For x0 (queries, n). Plain Python may hand float32 observations to a solver in float64."""
    eps = jnp.asarray(jnp.finfo(x0.dtype).eps)
    if problem.on_host:
        is_float32 = (lax.reduce_precision(x0, exponent_bits=8, mantissa_bits=23) == x0).all()
        eps = jnp.where(is_float32, float(np.finfo(np.float32).eps), eps)
    return eps * jnp.sqrt(largest((x0**2).mean(axis=0) / x0.var(axis=0)))


class _Regression(NamedTuple):
    fit: Fit
    basis: Array  # (terms, queries) orthonormal rows that span the features
    residuals: Array  # (queries,)
    errors: Array  # (queries,) the size of each cost's own error, in units of `fit.residual`


def _fit_exact_costs(design: Design, z: Array, costs: Array) -> Fit:
    """Of `costs` (queries,) on `z` (m + states, queries)."""
    features = _features(design, z)
    return _regress(design, features, costs, _functionals(design, features)).fit


def _fit_observed_costs(design: Design, z: Array, costs: Array) -> Fit:
    """The same where episodes may end early, and costs may be noisy or not quadratic."""
    features, is_whole = _features(design, z), costs != jnp.inf
    costs, whole_share = jnp.where(is_whole, costs, 0), is_whole.astype(costs.dtype).mean()
    functionals = _functionals(design, features)
    regression = _regress(design, jnp.where(is_whole[None], features, 0), costs, functionals, whole_share)
    residual = jnp.where(whole_share < tolerances.WHOLE_EPISODES, jnp.inf, regression.fit.residual)
    return regression.fit._replace(
        residual=jnp.where(all_finite(costs), residual, jnp.nan),
        quartic_test=_quartic_test(z[: design.problem.m + design.varying], is_whole, regression),
        input_noise_share=_input_noise_share(z[: design.problem.m], regression.errors),
    )


def _features(design: Design, z: Array) -> Array:
    """(terms, queries) the products of the entries of z, and a row of ones if the constant has a term of its own."""
    rows, columns = np.triu_indices(len(z))
    products = take(z, rows) * take(z, columns) * np.where(rows == columns, 1, 2).astype(z.dtype)[:, None]
    return products if design.terms == len(rows) else jnp.vstack([products, np.ones(design.queries, z.dtype)])


def _functionals(design: Design, features: Array) -> Array:
    """(terms, k) the combinations of coefficients whose covariance is kept; see `Fit.standard_errors`."""
    m = design.problem.m
    rows, columns = np.triu_indices(m + design.states)
    own_terms = design.positions.diagonal()[m : m + design.watched]
    singles = np.eye(design.terms, dtype=features.dtype)[:, [*range(design.input_terms), *own_terms]]
    is_value = np.pad((rows >= m) & (columns < m + design.varying), (0, design.terms - len(rows)))
    return jnp.hstack([singles, jnp.where(is_value, features.mean(axis=1), 0)[:, None]])


def _regress(
    design: Design, features: Array, costs: Array, functionals: Array, whole_share: ArrayLike = 1.0
) -> _Regression:
    """Least squares with the sandwich covariance HC2, which holds however the noise varies from query to query."""
    limits = jnp.finfo(costs.dtype)
    # On a sphere |x0|^2 is a constant too: one faint extra query, which says that the constant is 0, keeps them apart.
    prior = np.eye(design.terms, dtype=costs.dtype)[:, design.terms - design.intercept :]
    prior *= tolerances.CONSTANT_PRIOR[limits.bits]
    basis, coefficients, loadings = regress(
        jnp.hstack([features, prior]), jnp.pad(costs, (0, prior.shape[1])), functionals
    )
    basis, prior_basis = basis[:, : design.queries], basis[:, design.queries :]
    residuals, leverages = costs - coefficients @ features, (basis**2).sum(axis=0)
    errors = jnp.abs(residuals) / jnp.sqrt(jnp.maximum(1 - leverages, tolerances.LEVERAGE_MARGIN))
    # Few spare queries can leave a small residual by luck; it is never below the costs' own rounding.
    errors = jnp.maximum(errors, limits.eps * jnp.abs(costs) + limits.tiny)
    residual = errors.max() * jnp.sqrt(((errors / errors.max()) ** 2).mean() / whole_share)  # squares could overflow
    influence = (loadings.T @ basis) * (errors / residual)[None]
    fit = design.blank()._replace(
        coefficients=coefficients,
        covariance=influence @ influence.T,
        residual=residual,
        constant_leverage=(prior_basis**2).sum(),
    )
    return _Regression(fit, basis, residuals, errors / residual)


def _quartic_test(drawn: Array, is_whole: Array, regression: _Regression) -> Array:
    """(3,) the score of |drawn|^4 as one more feature, the score's variance, and that feature's mean square."""
    quartic = ((drawn**2 / (drawn**2).mean(axis=1, keepdims=True)).mean(axis=0)) ** 2
    quartic = jnp.where(is_whole, quartic, 0)
    quartic -= (regression.basis @ quartic) @ regression.basis
    score = quartic * regression.residuals / regression.fit.residual
    variance = (quartic * regression.errors) ** 2 / len(quartic)
    return jnp.stack([score, variance, quartic**2]).mean(axis=1)


def _input_noise_share(eta: Array, errors: Array) -> Array:
    """From a regression of the squared errors (queries,) on the squared size of `eta` (m, queries)."""
    size = (eta**2).mean(axis=0)
    slope = (errors**2 * (size - size.mean())).mean() / size.var()
    return slope * size.mean()


def running_mean(mean: Fit, block: Fit, count: Array) -> Fit:
    """Add the `count`-th block to the mean of those before it."""
    weight = 1 / count.astype(block.residual.dtype)
    earlier = jnp.where(count == 1, 0, mean.residual)  # that of another stage, and maybe infinite
    residual = jnp.hypot(earlier * jnp.sqrt(1 - weight), block.residual * jnp.sqrt(weight))

    def in_new_units(fit: Fit) -> Fit:
        ratio = fit.residual / residual
        quartic_test = fit.quartic_test * jnp.stack([ratio, ratio**2, jnp.ones_like(ratio)])
        return fit._replace(covariance=fit.covariance * ratio**2, quartic_test=quartic_test, residual=residual)

    def mix(old: Array, new: Array) -> Array:
        return jnp.where(count == 1, new, old + weight * (new - old))

    return jax.tree.map(mix, in_new_units(mean), in_new_units(block))


class Optimum(NamedTuple):
    """Of a fit, over the gain."""

    correction: Array  # (m, n) what to add to the gain, which acts on x0 - centre
    error: Array  # (m, n) its standard error
    cost_matrix: Array  # (n, n) under the corrected gain


def optimize(design: Design, fit: Fit, spread: Array, blocks: Array) -> Optimum:
    """Where the slope in eta is zero. `fit` is a mean over `blocks` blocks; the error is by the delta method."""
    m, terms, H = design.problem.m, design.input_terms, fit.matrix(design)
    H_ee, H_ex, H_xx = H[:m, :m], H[:m, m:], H[m:, m:]
    scale = jnp.abs(H_ee[0, 0])
    inverse_curvature = inverse(H_ee / scale)
    best = matmul(inverse_curvature, H_ex / scale)

    def response(term: Array) -> Array:
        change = (design.positions[:m] == term).astype(design.problem.dtype)
        return matmul(matmul(spread, inverse_curvature), change[:, m:] - matmul(change[:, :m], best)).ravel()

    sensitivity = jax.vmap(response)(jnp.arange(terms, dtype=jnp.int32))
    variance = ((fit.covariance[:terms, :terms] @ sensitivity) * sensitivity).sum(axis=0).reshape(best.shape)
    error = fit.residual / scale * jnp.sqrt(jnp.abs(variance) / blocks.astype(variance.dtype))
    return Optimum(matmul(spread, best), error, H_xx - matmul(H_ex.T, best))


class Rescaling(NamedTuple):
    spread: Array  # (m, m) whose exploration costs as much as was wanted
    resolved: Array  # whether the fit could tell each curvature from zero
    was_near: Array  # whether the fit's own spread was near enough, as far as it could tell


def rescale(design: Design, fit: Fit, spread: Array, wanted_cost: Array, blocks: ArrayLike = 1) -> Rescaling:
    """Share `wanted_cost` equally among the inputs' directions. `fit` is a mean over `blocks`, played with `spread`.

    This is what makes the methods blind to the units of the inputs and of the cost.
    """
    curvatures, directions = eigh(fit.curvature(design))
    least = curvature_resolution(design, fit, blocks)
    resolved = jnp.abs(curvatures) > least
    costs = jnp.where(resolved, jnp.abs(curvatures), least * tolerances.UNRESOLVED_SHARE)
    factors = wanted_cost / design.problem.m / costs
    leeway = tolerances.BALANCE_FACTOR
    if design.problem.exact and design.states:
        leeway = jnp.finfo(spread.dtype).eps ** -tolerances.BALANCE_DIGITS
    rescaled = matmul(spread, directions * jnp.sqrt(factors)[None])
    was_near = every((factors < leeway) & (factors > 1 / leeway))
    return Rescaling(jnp.where(all_finite(rescaled), rescaled, spread), every(resolved), was_near)


def rebalance(design: Design, fit: Fit, spread: Array) -> tuple[Array, Array]:
    """A spread whose exploration costs as much as x0 and the noise do, and whether `spread` was surely near it."""
    rescaled = rescale(design, fit, spread, fit.value(design) + tolerances.RESIDUAL_MULTIPLE * fit.residual)
    return rescaled.spread, rescaled.resolved & rescaled.was_near


def curvature_resolution(design: Design, fit: Fit, blocks: ArrayLike = 1) -> Array:
    """An eigenvalue of the curvature that is smaller than this may have either sign."""
    errors = take(fit.standard_errors(blocks), design.positions.diagonal()[: design.problem.m])
    return tolerances.ROUGH_ERRORS * largest(errors)


def is_degenerate(moment: Array) -> Array:
    """Whether the initial states, whose mean x0 x0' this is, stay in a subspace."""
    scale = jnp.sqrt(diagonal(moment))
    margin = tolerances.DEGENERATE_ROUNDINGS * jnp.finfo(moment.dtype).eps * np.eye(len(moment), dtype=moment.dtype)
    return all_finite(moment) & ~is_positive_definite(moment / jnp.outer(scale, scale) - margin)


def first_spread(problem: Description) -> Array:
    """(m, m) exploration for the very first queries."""
    return (1.0 if problem.exact else tolerances.FIRST_SPREAD) * jnp.eye(problem.m, dtype=problem.dtype)


def uncentred(gain: Array, centre: Array, problem: Description) -> Array:
    """The gain on x0 that does what `gain` does on x0 - centre."""
    return gain.at[:, -1].add(-matmul(gain, centre)) if problem.affine else gain
