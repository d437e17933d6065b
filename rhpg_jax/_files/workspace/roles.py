"""Which variable fills which role. One that only happens to have a role's name never fills it silently."""

import contextlib
import itertools
from collections.abc import Callable, Mapping
from typing import NoReturn, TypeAlias

import numpy as np

from rhpg_jax._core.pytree import is_traced
from rhpg_jax._core.types import Numbers
from rhpg_jax._files.names import MEANINGS, listed
from rhpg_jax._files.readers.contents import NotAMatrix
from rhpg_jax._files.workspace.evidence import Dynamics, concrete_dynamics, solves_riccati
from rhpg_jax._files.workspace.home import find_home
from rhpg_jax._files.workspace.variables import Scope, Variable, Variables, flag, same

# For each role: the name of a variable, a value, or None to look for it.
Overrides: TypeAlias = Mapping[str, Numbers | None]

_SPELLINGS = {"terminal": ("terminal", "Q_N", "QN", "Qf", "Q_f")}
_DELAYS = ("delay", "InputDelay", "input_delay", "OutputDelay", "output_delay", "ioDelay")
_ONLY_IN_THIS_CASE = ("G", "gamma")  # g is gravity, and Gamma a sampled B
_PART_OF_A_PLANT = {"a", "b", "c", "d", "q", "r", "s", "n", "m", "dt", "ts", "continuous", "discrete", "terminal"}


class Roles:
    """`matrices` has the value of each role that is filled, and `sources` the variable, where one filled it.

    A role beyond `MEANINGS`, such as "C", is looked for beside A if `overrides` has that key.
    """

    def __init__(self, variables: Variables, overrides: Overrides, warn: Callable[[str], None]) -> None:
        self.variables, self.overrides, self.warn = variables, overrides, warn
        self.matrices: dict[str, Numbers] = {
            role: value for role, value in overrides.items() if value is not None and not isinstance(value, str)
        }
        self.sources: dict[str, Variable] = {}
        for role, name in overrides.items():
            if isinstance(name, str):
                self.fill(role, variables.named(name, role))
        self._claimed = set(self.sources.values())
        self.home, rivals = find_home(variables, overrides)
        if rivals:
            others = [scope.matrix("A") for scope in rivals]
            warn(f"{listed(others)} may be the plant too. To use another, pass {flag('A', others[0])}.")
        A = self.sources.get("A") or self.home.matrix("A")
        self._lower_case = A is not None and A.key.islower()

        for role in dict.fromkeys([*"ABQR", *(role for role in overrides if role not in MEANINGS)]):
            if role not in self.matrices and (variable := self._find(role) or self._only_one_anywhere(role)):
                self._adopt(role, variable)
        if missing := [role for role in "ABQR" if role not in self.matrices]:
            self._complain_of(missing)
        self._check_delay()
        self._warn_of_loose_delay()
        self._settle_descriptor()
        self._settle_terminal()

    def fill(self, role: str, variable: Variable) -> None:
        value = variable.numbers()
        # MATLAB stores a number as a 1-by-1 matrix.
        is_number = value.ndim == 0 or (value.size == 1 and self.variables.is_workspace)
        self.matrices[role] = value.item() if is_number and role not in ("A", "B", "C") else value
        self.sources[role] = variable

    def versions(self, role: str) -> list[np.ndarray]:
        """The role's value in use, and those that the source holds under its name, each once."""
        values = [found.peek() for scope in self._scopes(role) for found in self._candidates(role, scope)]
        if role in self.matrices and not is_traced(self.matrices[role]):
            with contextlib.suppress(ValueError):  # ragged, which is for `LQR` to report
                values.insert(0, np.atleast_2d(self.matrices[role]))
        numeric = (value for value in values if value is not None and value.dtype.kind in "fiu")
        return list({(value.shape, value.astype(float).tobytes()): value for value in numeric}.values())

    @property
    def dynamics(self) -> Dynamics | None:
        return concrete_dynamics(self.matrices["A"], self.matrices["B"])

    def _scopes(self, role: str) -> list[Scope]:
        """The dynamics stay together. Weights are beside one another, beside the plant, or further out."""
        if role in ("A", "B", "C", "E"):
            return [self.home] if self.home.is_system or role in "CE" else self.home.outwards()
        weights = [self.sources["Q"].scope] if "Q" in self.sources else []
        return list(dict.fromkeys([*weights, *self.home.outwards()]))

    def _candidates(self, role: str, scope: Scope) -> list[Variable]:
        spelt = scope.spelt(*_SPELLINGS.get(role, (role,)))
        spelt = [variable for variable in spelt if variable.key == role or role not in _ONLY_IN_THIS_CASE]
        free = [variable for variable in spelt if variable not in self._claimed or variable.key == role]
        return [variable for variable in free if variable.may_be_matrix and (role in "ABQR" or not variable.is_empty)]

    def _find(self, role: str) -> Variable | None:
        groups = [group for scope in self._scopes(role) if (group := self._candidates(role, scope))]
        groups.sort(key=lambda group: self._is_stray(role, group[0]))
        if not groups:
            return None
        first, *repeats = groups[0]
        if any(not same(first.numbers(), other.numbers()) for other in repeats):
            both = " and ".join(map(str, groups[0]))
            raise ValueError(f"{self.variables.label} has both {both}, and they differ: keep one.")
        return first

    def _only_one_anywhere(self, role: str) -> Variable | None:
        found = self._elsewhere(role) if role in ("Q", "R") else []
        if any(not same(found[0].peek(), other.peek()) for other in found[1:]):
            raise ValueError(
                f"{self.variables.label} has several that could be {role}: {listed(found)}. "
                f"Choose one, as with {flag(role, found[0])}."
            )
        return found[0] if found else None

    def _elsewhere(self, role: str) -> list[Variable]:
        found = (variable for scope in self.variables.scopes for variable in self._candidates(role, scope))
        return [variable for variable in found if not self._is_stray(role, variable)]

    def _is_stray(self, role: str, variable: Variable) -> bool:
        """Whether its case differs from the role's, and it is not beside a plant that is all in lower case."""
        is_exact = variable.key in _SPELLINGS.get(role, (role,)) or variable.key.lower() == "terminal"
        return not (is_exact or (self._lower_case and variable.scope is self.home))

    def _adopt(self, role: str, variable: Variable) -> None:
        meaning, source = MEANINGS.get(role, "matrix"), self.variables.label
        rivals = [other for other in self._elsewhere(role) if other is not variable] if role in ("Q", "R") else []
        rivals = [other for other in rivals if not same(other.peek(), variable.peek())]
        if self._is_stray(role, variable) or rivals:
            doubt = f"{source} also has {listed(rivals)}" if rivals else "its case differs"
            remedy = f"pass {flag(role, 0)}" if role == "S" else f"name another or give a value, with --{role}"
            self.warn(
                f"{variable} is taken as the {meaning} {role}, though {doubt}. "
                f"To confirm that, pass {flag(role, variable)}; otherwise {remedy}."
            )
        self.fill(role, variable)

    def _complain_of(self, missing: list[str]) -> NoReturn:
        first, notes = missing[0], ""
        for variable in self.variables:
            is_model = isinstance(variable.value, NotAMatrix) and first == "A" and "ss()" in variable.value
            if is_model or (variable.key == first and not variable.may_be_matrix):
                reason = variable.value if isinstance(variable.value, NotAMatrix) else "is not a matrix"
                notes = notes or f" {variable} {reason}."
        raise ValueError(
            f"{self.variables.label} has no {', '.join(missing)}. Its variables are: {self.variables.listing()}."
            f"{notes} Name the variable to use or give a value, with {first}=... (--{first} on the command line)."
        )

    def _check_delay(self) -> None:
        if getattr(self.home.fields, "has_input_delay", False) and self.overrides.get("B") is None:
            raise ValueError(
                f"{self.sources['B']} is in a system with an input delay, which A and B leave out. Make it part of "
                f"the state with absorbDelay or pade, or ignore it by passing {flag('B', self.sources['B'])}."
            )

    def _warn_of_loose_delay(self) -> None:
        for variable in self.home.spelt(*_DELAYS):
            if (delay := variable.peek()) is not None and delay.any() and self.overrides.get("B") is None:
                self.warn(
                    f"{variable} is ignored. If the plant has a delay that A and B leave out, make it part of the "
                    f"state; if not, {flag('B', self.sources['B'])} says so."
                )

    def _settle_descriptor(self) -> None:
        """A system's own E is its descriptor. A loose one may be anything, such as the poles from dlqr."""
        if "E" in self.matrices:
            return
        if self.home.is_system:
            if variable := self._find("E"):
                self.fill("E", variable)
        elif dynamics := self.dynamics:
            A = dynamics[0]
            scopes = [self.home, *self.variables.systems_made_of(A)]
            for variable in (found for scope in scopes for found in self._candidates("E", scope)):
                E = variable.peek(A.shape)
                if not (E is None or self._is_stray("E", variable) or same(E, np.eye(len(A)))):
                    self.warn(
                        f"{variable} is ignored. If it is the descriptor matrix, in Ex' = Ax + Bu, pass "
                        f"{flag('E', variable)}; if not, {flag('E', 1)} says so."
                    )
                    return

    def _settle_terminal(self) -> None:
        if "terminal" not in self.matrices and (variable := self._find("terminal")):
            if self._is_stray("terminal", variable) and not self._fits(variable, square=True):
                self.warn(f"{variable} is ignored: it has the wrong shape for the terminal weight.")
            else:
                self._adopt("terminal", variable)

    def _fits(self, variable: Variable, *, square: bool = False) -> bool:
        if (dynamics := self.dynamics) is None:
            return True
        is_number = variable.peek((1, 1)) is not None and (square or not variable.numbers().any())
        return is_number or variable.peek(dynamics[0 if square else 1].shape) is not None

    def settle_cross_weight(self, forms: list[Dynamics]) -> Variable | None:
        """Fill S or leave it empty. `forms` are the plant's sampled forms, for which dlqr may have been called.

        Returns the variable named S if it solves the continuous Riccati equation, which tells the time base.
        """
        if "S" in self.matrices:
            return None
        S, N = self._find("S"), self._find("N")
        if S is None:
            for other in self.home.spelt("S"):
                if other.key == "S" and not (other.may_be_matrix or other.is_empty):
                    self.warn(f"{other} is ignored: it is not a matrix, so it cannot be the cross weight.")
        elif proof := self._riccati_proof(S, N, forms):
            continuous, cross = proof
            command = "lqr" if continuous else "dlqr"
            self.warn(
                f"{S} solves the Riccati equation, as {command} returns it, so it is not taken as a cross weight."
            )
            if cross:
                self.fill("S", cross)
            return S if continuous else None
        elif self._fits(S) or (S.peek() is None and not self._is_stray("S", S)):
            self._adopt("S", S)
            self._doubt_cross_weight(S)
            return None
        elif self._is_stray("S", S):
            self.warn(f"{S} is ignored: it is not a matrix with the shape of the cross weight S.")
        else:
            raise ValueError(
                f"{S} has shape {S.numbers().shape}, but a cross weight must have the shape of B, "
                f"{np.shape(self.matrices['B'])}. If it is something else, pass {flag('S', 0)}."
            )
        self._refuse_n(N)
        return None

    def _riccati_proof(
        self, S: Variable, N: Variable | None, forms: list[Dynamics]
    ) -> tuple[bool, Variable | None] | None:
        """Whether the equation that S solves is the continuous one, and its cross weight. Overrides do not hide it."""
        if (dynamics := self.dynamics) is None or (P := S.peek(dynamics[0].shape)) is None:
            return None

        stored = (concrete_dynamics(*pair) for pair in itertools.product(self.versions("A"), self.versions("B")))
        equations = [*((form, False) for form in [*forms, *filter(None, stored)]), (dynamics, True)]
        crosses = [None, *([N] if N and N.peek(dynamics[1].shape) is not None else [])]
        for (form, continuous), Q, R, cross in itertools.product(
            equations, self.versions("Q"), self.versions("R"), crosses
        ):
            weight = cross.numbers().reshape(dynamics[1].shape) if cross else 0.0
            if solves_riccati(P, form, Q, R, weight, continuous=continuous):
                return continuous, cross
        return None

    def _doubt_cross_weight(self, S: Variable) -> None:
        """An S from dlqr no longer solves the equation once Q has been edited."""
        value = np.atleast_2d(S.numbers())
        if self._is_stray("S", S) or not (value.any() and value.shape == value.T.shape and np.allclose(value, value.T)):
            return
        others = [v for v in S.scope.variables if v not in self.sources.values() and v.peek() is not None]
        if any(variable.key.lower() not in _PART_OF_A_PLANT for variable in others):
            self.warn(
                f"{S} is taken as the cross weight S, though it may be what dlqr returned. "
                f"To confirm that, pass {flag('S', S)}; otherwise pass {flag('S', 0)}."
            )

    def _refuse_n(self, N: Variable | None) -> None:
        states = len(dynamics[0]) if (dynamics := self.dynamics) else None
        if N is None or (N.key == "n" and same(N.peek(), [[states]])):
            return
        if self.variables.is_workspace and not self._fits(N):  # a horizon, a count or a feedforward gain
            return
        raise ValueError(
            f"{self.variables.label} has a variable {N}, which may be a horizon or a cross weight. For a cross weight "
            f"pass {flag('S', N)} or rename it S. For a horizon pass {flag('S', 0)} and give the horizon to the solver."
        )
