"""Learn the optimal controller of an unknown linear system from observed costs alone. Everywhere, u = -Kx."""

from rhpg_jax import studies, theory
from rhpg_jax._evaluation.evaluate import Evaluation, evaluate
from rhpg_jax._files.plants import load_plant
from rhpg_jax._files.results import load_result, save_result
from rhpg_jax._lti.riccati import RiccatiSolution, dare
from rhpg_jax._methods.identify.algorithm import Identify
from rhpg_jax._methods.least_squares.algorithm import LeastSquares
from rhpg_jax._methods.policy_gradient.algorithm import PolicyGradient
from rhpg_jax._methods.policy_gradient.discount_annealing import DiscountAnnealing
from rhpg_jax._methods.rhpg.gradient_method import GradientMethod
from rhpg_jax._methods.rhpg.one_point import OnePoint
from rhpg_jax._methods.rhpg.two_point import TwoPoint
from rhpg_jax._problems.lqr import LQR
from rhpg_jax._problems.python.gym import from_gymnasium
from rhpg_jax._problems.python.python_simulator import PythonSimulator
from rhpg_jax._problems.simulator import Simulator
from rhpg_jax._problems.wrappers.wrappers import IntegralAction, OutputFeedback
from rhpg_jax._protocols.result import Result
from rhpg_jax._solver.solve import solve
from rhpg_jax._status import Status
from rhpg_jax._version import __version__

__all__ = [
    "LQR",
    "DiscountAnnealing",
    "Evaluation",
    "GradientMethod",
    "Identify",
    "IntegralAction",
    "LeastSquares",
    "OnePoint",
    "OutputFeedback",
    "PolicyGradient",
    "PythonSimulator",
    "Result",
    "RiccatiSolution",
    "Simulator",
    "Status",
    "TwoPoint",
    "__version__",
    "dare",
    "evaluate",
    "from_gymnasium",
    "load_plant",
    "load_result",
    "save_result",
    "solve",
    "studies",
    "theory",
]
