from . import studies, theory
from ._controllers.controller import Controller
from ._design.lqg import lqg
from ._evaluation.evaluate import Evaluation, evaluate
from ._files.logs.load import load_log
from ._files.plants import load_plant
from ._files.results import load_result, save_result
from ._identification.fit import fit
from ._identification.fitted_model import FittedModel
from ._identification.log import Log
from ._lti.riccati import RiccatiSolution, dare
from ._methods.identify.algorithm import Identify
from ._methods.least_squares.algorithm import LeastSquares
from ._methods.policy_gradient.algorithm import PolicyGradient
from ._methods.policy_gradient.discount_annealing import DiscountAnnealing
from ._methods.rhpg.gradient_method import GradientMethod
from ._methods.rhpg.one_point import OnePoint
from ._methods.rhpg.two_point import TwoPoint
from ._problems.lqr import LQR
from ._problems.python.gym import from_gymnasium
from ._problems.python.mujoco import from_mujoco
from ._problems.python.python_simulator import PythonSimulator
from ._problems.simulator import Simulator
from ._problems.wrappers.integral_action import IntegralAction
from ._problems.wrappers.output_feedback import OutputFeedback
from ._problems.wrappers.worst_case import WorstCase
from ._protocols.result import Result
from ._solver.solve import solve
from ._status import Status
from ._version import __version__

__all__ = [
    "LQR",
    "Controller",
    "DiscountAnnealing",
    "Evaluation",
    "FittedModel",
    "GradientMethod",
    "Identify",
    "IntegralAction",
    "LeastSquares",
    "Log",
    "OnePoint",
    "OutputFeedback",
    "PolicyGradient",
    "PythonSimulator",
    "Result",
    "RiccatiSolution",
    "Simulator",
    "Status",
    "TwoPoint",
    "WorstCase",
    "__version__",
    "dare",
    "evaluate",
    "fit",
    "from_gymnasium",
    "from_mujoco",
    "load_log",
    "load_plant",
    "load_result",
    "lqg",
    "save_result",
    "solve",
    "studies",
    "theory",
]
