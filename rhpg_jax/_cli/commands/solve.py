"""Learn a gain for one plant, and judge it against the Riccati optimum."""

import argparse

import jax
import numpy as np

from rhpg_jax._cli import delivery
from rhpg_jax._cli.commands.solve_figure import plot_run
from rhpg_jax._cli.commands.solve_problem import Task, read_task
from rhpg_jax._cli.commands.solve_report import Run
from rhpg_jax._cli.printing import tell, warn
from rhpg_jax._controllers.labels import Labels
from rhpg_jax._core import checks
from rhpg_jax._core.progress import is_watched
from rhpg_jax._core.types import Numbers
from rhpg_jax._files.formats import strict_json
from rhpg_jax._lti.game import saddle_point, stack
from rhpg_jax._lti.host import optimum, sufficient_horizon
from rhpg_jax._lti.model import Model
from rhpg_jax._plotting import save_figure
from rhpg_jax._problems.wrappers.least_gamma import MARGIN, least_gamma
from rhpg_jax._problems.wrappers.output_feedback import OutputFeedback
from rhpg_jax._problems.wrappers.worst_case import WorstCase
from rhpg_jax._protocols.method import Method
from rhpg_jax._protocols.result import Result
from rhpg_jax._solver.solve import solve

_DEFAULT_STEPS = {"one-point": 300_000, "two-point": 30_000}  # for each stage; these methods need a horizon
_LONG_WORK = 3e7  # queries times (n + m)^2: a second or so of gradient steps, and more of least squares
_HORIZON_ERROR = 0.002  # of |K*|
_SNAPSHOTS = 50  # on a learning curve, for each stage


def run(arguments: argparse.Namespace) -> int:
    if jax.default_backend() != "tpu":
        jax.config.update("jax_enable_x64", True)
    task = read_task(arguments)
    method, seed = _method(arguments), int(checks.whole_number("seed", arguments.seed))
    limits = delivery.input_limits(arguments, task.plant.problem.m)
    delivery.check_files(arguments)

    result = delivery.with_limits(_learn(task, method, seed, arguments), limits)
    if isinstance(task.problem, WorstCase):  # its gamma may have been found by the run
        task = task._replace(problem=task.problem._with(gamma=result.gamma))
    finished = Run(task, arguments.method, seed, result, limits)
    print(strict_json(finished.report()) if arguments.json else finished.describe())
    for doubt in finished.warnings:
        warn(doubt)
    notes = {"plant": task.plant.name, "method": arguments.method, "seed": seed, "dt": task.plant.sample_time}
    delivery.write_controller(result, arguments, notes, Labels(dt=task.plant.sample_time))
    if arguments.plot:
        save_figure(plot_run(task.plant.name, task.problem, result), arguments.plot, overwrite=arguments.overwrite)
    if not result.ok:
        tell(f"do not use this gain. {result.message}")
    return 0 if result.ok else 1


def _learn(task: Task, method: Method, seed: int, arguments: argparse.Namespace) -> Result:
    plant, horizon, takes_steps = task.plant.problem, arguments.horizon, arguments.method in _DEFAULT_STEPS
    # With outputs, the method is planned for another problem than the plant, and only `solve` knows its size.
    is_plannable = not isinstance(task.problem, OutputFeedback) and arguments.order is None
    plan = method._plan(plant._description, 1 if takes_steps else horizon) if is_plannable else None
    if horizon is None and takes_steps:
        horizon = _sufficient_horizon(task)
    history = None
    if arguments.plot and arguments.order is None:
        history = _SNAPSHOTS if takes_steps or arguments.method == "identify" else 1
    # A program that reports its progress cannot be cached, so a short one keeps quiet.
    is_long = takes_steps or arguments.order is not None
    if plan is not None:
        is_long = (method._expected_queries(plan, horizon) or 0) * (plant.n + plant.m) ** 2 > _LONG_WORK
    progress = is_watched() and is_long
    # Each operation on a JAX array would be compiled, so the key is made, and the result is read, with NumPy.
    key = jax.device_put(np.array([0, seed], np.uint32))  # the words of jax.random.key(seed)
    options = {"horizon": horizon, "history": history, "kernel": arguments.kernel, "progress": progress}
    return jax.device_get(solve(task.problem, method, key, **options))


def _sufficient_horizon(task: Task) -> int:
    """From the model. A game takes longer to settle than its plant does, above all near the least gamma."""
    plant, problem = task.plant.problem, task.problem
    model, K_star = plant._model, optimum(plant._model)[0]
    if isinstance(problem, WorstCase):

        def game_for(gamma: Numbers) -> Model:
            return stack(plant._model, problem.G, np.asarray(gamma))

        maximizers, gamma = problem.G.shape[1], problem.gamma
        if gamma is None:
            gamma = np.asarray(MARGIN * least_gamma(lambda trial: saddle_point(game_for(trial), maximizers) is None))
        if (saddle := saddle_point(game_for(gamma), maximizers)) is not None:
            model, K_star = game_for(gamma), saddle[0]
    allowed = _HORIZON_ERROR * np.linalg.norm(K_star) + 1e-9
    return sufficient_horizon(model, plant.terminal, float(allowed), K_star=K_star)


def _method(arguments: argparse.Namespace) -> Method:
    """Only the family of the chosen method is imported."""
    name, steps, tolerance = arguments.method, arguments.steps, arguments.tolerance
    if arguments.baseline and name != "one-point":
        raise ValueError("--baseline needs --method one-point.")
    if arguments.order is not None and name != "identify":
        raise ValueError("--order needs --method identify.")
    if arguments.order is not None and arguments.window is not None:
        raise ValueError("--window cannot go with --order, whose Kalman filter takes the place of a window.")
    if name == "least-squares":
        from rhpg_jax._methods.least_squares.algorithm import LeastSquares

        if steps is not None:
            raise ValueError("--steps needs another --method, such as one-point: least squares takes no steps.")
        return LeastSquares(tolerance=tolerance)
    if name == "identify":
        from rhpg_jax._methods.identify.algorithm import Identify

        return Identify(steps, tolerance=tolerance, order=arguments.order)
    if name in _DEFAULT_STEPS:
        from rhpg_jax._methods.rhpg.one_point import OnePoint
        from rhpg_jax._methods.rhpg.two_point import TwoPoint

        steps = _DEFAULT_STEPS[name] if steps is None else steps
        if name == "one-point":
            return OnePoint(steps, baseline=arguments.baseline, tolerance=tolerance)
        return TwoPoint(steps, tolerance=tolerance)
    from rhpg_jax._methods.policy_gradient.algorithm import PolicyGradient
    from rhpg_jax._methods.policy_gradient.discount_annealing import DiscountAnnealing

    family = PolicyGradient if name == "policy-gradient" else DiscountAnnealing
    return family(tolerance=tolerance) if steps is None else family(steps, tolerance=tolerance)
