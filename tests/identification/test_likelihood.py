"""The recursions, the likelihood and its derivatives, against plain loops, a dense Gaussian and differences."""

import hypothesis
import numpy as np
import pytest
import scipy.stats
from hypothesis import strategies

from rhpg_jax._identification import sensitivity
from rhpg_jax._identification.likelihood import evaluate_likelihood, predict_from_best_state
from rhpg_jax._identification.log import Experiment
from rhpg_jax._identification.recursions import free_response, run_recursion
from rhpg_jax._identification.signals import Batch
from rhpg_jax._lti.lqg import InnovationModel


@hypothesis.settings(max_examples=30, deadline=None, derandomize=True)
@hypothesis.given(length=strategies.integers(1, 70), n=strategies.integers(1, 4), radius=strategies.floats(0, 1.05))
def test_the_recursions_match_a_loop(length, n, radius):
    rng = np.random.default_rng([length, n])
    F, forcing, C = rng.normal(size=(n, n)), rng.normal(size=(length, 3, n)), rng.normal(size=(2, n))
    F *= radius / np.abs(np.linalg.eigvals(F)).max()
    states = [np.zeros((3, n))]
    for push in forcing[:-1]:
        states.append(states[-1] @ F.T + push)
    np.testing.assert_allclose(run_recursion(F, forcing), states, rtol=1e-9, atol=1e-9)
    response = free_response(F, C, length)
    response = np.pad(response, ((0, length - len(response)), (0, 0), (0, 0)))
    np.testing.assert_allclose(response, [C @ np.linalg.matrix_power(F, t) for t in range(length)], atol=1e-9)


def model_and_batch(length, count):
    rng = np.random.default_rng(0)
    A, L = np.array([[0.9, 0.2], [-0.1, 0.8]]), 0.1 * rng.normal(size=(2, 2))
    model = InnovationModel(
        A, *(rng.normal(size=shape) for shape in [(2, 1), (2, 2), (2, 1)]), L, *rng.normal(size=(2, 2))
    )
    x, u, y = 5 * rng.normal(size=(count, 2)), rng.normal(size=(length, count, 1)), rng.normal(size=(length, count, 2))
    for t in range(length):
        next_x = x @ A.T + u[t] @ model.B.T + model.drift + y[t] @ L.T
        y[t] += x @ model.C.T + u[t] @ model.D.T + model.offset
        x = next_x
    return model, Batch(u, y)


def converged(model, batch):
    fit = evaluate_likelihood(model, [batch], np.eye(2))
    for _ in range(20):
        fit = evaluate_likelihood(model, [batch], fit.noise_factor)
    return fit


def test_the_deviance_is_that_of_the_joint_gaussian_of_each_experiment():
    length, count = 6, 50
    model, batch = model_and_batch(length, count)
    fit = converged(model, batch)
    initial, powers = fit.initial_states[0], [np.linalg.matrix_power(model.A, t) for t in range(length)]
    mean = initial.mean.mean(axis=0)
    covariance = np.cov(initial.mean.T, bias=True) + initial.uncertainty.T @ initial.uncertainty / count

    def toeplitz(B, D):
        blocks = [D, *(model.C @ power @ B for power in powers)]
        return np.block([[blocks[t - k] if t >= k else 0 * D for k in range(length)] for t in range(length)])

    free, noise = np.vstack([model.C @ power for power in powers]), toeplitz(model.L, np.eye(2))
    noise = noise @ np.kron(np.eye(length), fit.noise_factor)
    constant = free @ mean + toeplitz(model.drift[:, None], model.offset[:, None]).sum(axis=1)
    errors = batch.y.swapaxes(0, 1).reshape(count, -1) - batch.u[..., 0].T @ toeplitz(model.B, model.D).T - constant
    density = scipy.stats.multivariate_normal(cov=free @ covariance @ free.T + noise @ noise.T)
    left_out = batch.y.size * (1 + np.log(2 * np.pi))
    assert fit.deviance + left_out == pytest.approx(-2 * density.logpdf(errors).sum(), abs=1e-6)


@pytest.mark.parametrize("count", [1, 40])
def test_the_score_is_the_gradient_of_the_log_likelihood(count):
    model, batch = model_and_batch(400 // count, count)
    fit = converged(model, batch)
    gradient = sensitivity.score(fit, sensitivity.predictor_signals(fit, [batch]), True)
    for change in 1e-6 * np.random.default_rng(1).normal(size=(3, len(gradient))):
        up, down = (converged(sensitivity.changed_model(fit, sign * change, True), batch) for sign in (1, -1))
        assert (down.deviance - up.deviance) / 4 == pytest.approx(gradient @ change, rel=1e-4)


def test_the_information_is_the_square_of_the_innovations_jacobian_and_folding_keeps_it():
    model, batch = model_and_batch(8000, 1)
    fit = converged(model, batch)
    signals, whitener = sensitivity.predictor_signals(fit, [batch]), np.linalg.inv(fit.noise_factor)
    whole, folded = (sensitivity.information(fit, signals, True, budget) for budget in (8000, 2000))
    change, experiment = (
        1e-7 * np.random.default_rng(1).normal(size=len(whole)),
        Experiment(batch.u[:, 0], batch.y[:, 0]),
    )
    moved = sensitivity.changed_model(fit, change, True)
    before, after = (predict_from_best_state(one, experiment, whitener)[1] @ whitener.T for one in (model, moved))
    assert change @ whole @ change == pytest.approx(np.sum((after - before) ** 2), rel=1e-3)
    assert 0.6 < np.median(np.diag(folded) / np.diag(whole)) < 1.6
