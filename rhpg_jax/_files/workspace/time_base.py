"""Whether a plant is in discrete or continuous time, and why. Numbers that prove it outrank a loose sample time."""

import re
from typing import NamedTuple

import numpy as np

from rhpg_jax._files.workspace.designs import design_proof
from rhpg_jax._files.workspace.evidence import Dynamics, Twin, Twins, looks_continuous
from rhpg_jax._files.workspace.roles import Roles
from rhpg_jax._files.workspace.variables import Scope, Variable, flag, same
from rhpg_jax._lti.systems import zero_order_hold

_SAMPLED_NAME = re.compile(r"A_?(d|k|z|dis.*)|Phi", re.IGNORECASE)
_GIVE_ONE = "discretize=DT (--discretize DT on the command line)"


class TimeBase(NamedTuple):
    continuous: bool | None  # None if nothing tells
    reason: str
    is_firm: bool = True  # or only a hint, which `discretize` overrules
    sample_time: float | None = None  # of a discrete plant, where it is certain


class Timing:
    """The evidence on the time base of the dynamics in `roles`."""

    def __init__(self, roles: Roles) -> None:
        self._roles, self._dynamics = roles, roles.dynamics
        self.twins: list[Twin] = []
        self._origin: Twin | None = None
        if self._dynamics:
            search = Twins(roles.variables, self._dynamics, roles.sources.values())
            self.twins = search.sampled()
            self._origin = None if self.twins else search.continuous()

    def sampled_forms(self, discretize: float | None) -> list[Dynamics]:
        """The discrete plants for which the source's author may have designed a gain."""
        if self._dynamics is None:
            return []
        times = {twin.sample_time for twin in self.twins} | ({discretize} if discretize else set())
        forms = [zero_order_hold(*self._dynamics, time) for time in times]
        if self._origin and self._origin.B:
            forms.append((self._dynamics[0], self._origin.B.numbers().reshape(self._dynamics[1].shape)))
        return forms

    def settle(self, discretize: float | None, continuous_solution: Variable | None) -> TimeBase:
        """Raises if `discretize` does not suit the plant. May give the roles of A and B to their sampled twins."""
        marked, A = self._marked(), self._roles.sources.get("A", "A")
        found = marked
        if not (marked.is_firm and marked.continuous is False and self._roles.home.is_system):
            if self.twins:
                twin = self.twins[0]
                found = TimeBase(True, f"{twin.A} is {A} sampled every {twin.sample_time:.12g} by {twin.method}")
            elif continuous_solution:
                found = TimeBase(True, f"{continuous_solution} solves the continuous Riccati equation")
            elif self._origin and not marked.continuous:
                found = TimeBase(False, f"{A} is {self._origin.A} sampled every {self._origin.sample_time:.12g}")
                self._follow_with_sampled_input(self._origin)
            elif not marked.continuous:
                found = self._with_earlier_design(marked)
        if discretize is None:
            return self._as_it_is(found)
        if found.continuous is False:
            if found.is_firm:
                raise ValueError(f"The plant is already discrete, as {found.reason}: leave out discretize.")
            self._roles.warn(f"{A} is taken as continuous, as discretize is given, though {found.reason}.")
        return found if found.continuous else TimeBase(True, "discretize is given")

    def _with_earlier_design(self, marked: TimeBase) -> TimeBase:
        """What lqr returned outranks a sample time, which may be meant for later, but not the word "discrete"."""
        if marked.continuous is False and marked.is_firm and marked.sample_time is None:
            return marked
        continuous, discrete = (design_proof(self._roles, continuous=answer) for answer in (True, False))
        if continuous and not discrete:
            return TimeBase(True, continuous)
        # To call dlqr on a continuous plant is a common slip, so `discretize` still overrules this.
        if discrete and not continuous and marked.continuous is None:
            return TimeBase(False, discrete, is_firm=False)
        return marked

    def _as_it_is(self, found: TimeBase) -> TimeBase:
        roles = self._roles
        if found.continuous:
            return self._use_twin(found)
        if not (found.is_firm and found.continuous is False) and (doubt := self._doubt()):
            roles.warn(
                f"{roles.sources['A']} is taken as discrete, though {doubt}. If it is continuous, pass {_GIVE_ONE}."
            )
        return found._replace(continuous=False)

    def _use_twin(self, found: TimeBase) -> TimeBase:
        roles, twins = self._roles, self.twins
        if not twins:
            raise ValueError(
                f"The plant is in continuous time and has no sample time: {found.reason}. Give one with {_GIVE_ONE}."
            )
        twin = min(twins, key=lambda twin: twin.B is None)
        agree = all(other.method == twin.method and np.isclose(other.sample_time, twin.sample_time) for other in twins)
        has_delay = any(getattr(other.A.scope.fields, "has_input_delay", False) for other in twins)
        if twin.B is None or not agree or has_delay or roles.overrides.get("A") is not None:
            raise ValueError(
                f"The plant is in continuous time, as {found.reason}. Pass {flag('discretize', twin.sample_time)}, "
                f"or use the sampled matrices, with {flag('A', twin.A)} and "
                f"{flag('B', twin.B) if twin.B else 'their B (--B)'}."
            )
        roles.warn(f"{twin.A} and {twin.B} are taken as the plant, as {found.reason}.")
        roles.fill("A", twin.A)
        roles.fill("B", twin.B)
        if "G" in roles.matrices:
            roles.warn(
                f"G is used as it is. If it is the continuous plant's, pass {flag('discretize', twin.sample_time)}."
            )
        return TimeBase(False, found.reason, sample_time=twin.sample_time)

    def _follow_with_sampled_input(self, origin: Twin) -> None:
        roles = self._roles
        if origin.B and roles.overrides.get("B") is None:
            roles.warn(f"{origin.B} is taken as the input matrix B, as it is {roles.sources['B']} sampled like A.")
            roles.fill("B", origin.B)

    def _doubt(self) -> str | None:
        roles, dynamics = self._roles, self._dynamics
        if dynamics is None or roles.overrides.get("A") is not None:
            return None
        if namesake := self._namesake():
            return f"{namesake} may be its sampled form, which {flag('A', namesake)} would use"
        if roles.variables.is_workspace and looks_continuous(dynamics[0]):
            return "its eigenvalues are more like those of a continuous plant"
        return None

    def _namesake(self) -> Variable | None:
        """A different matrix with a name such as Ad. Rounding or an edit can spoil the proof that it samples A."""
        if self._dynamics is None:
            return None
        A = self._dynamics[0]
        named = (variable for variable in self._roles.home.variables if _SAMPLED_NAME.fullmatch(variable.key))
        return next((v for v in named if (other := v.peek(A.shape)) is not None and not same(other, A)), None)

    def _marked(self) -> TimeBase:
        """What the source says: the plant's own system or a system made of its A, or else the nearest mark."""
        roles, dynamics = self._roles, self._dynamics
        if not roles.home.is_system and dynamics:
            theirs = list(filter(None, map(self._mark_in, roles.variables.systems_made_of(dynamics[0]))))
            if len({mark.continuous for mark in theirs}) == 1:
                return theirs[0]
        marks = filter(None, map(self._mark_in, roles.home.outwards()))
        return next(marks, TimeBase(None, "nothing marks it as continuous"))

    def _mark_in(self, scope: Scope) -> TimeBase | None:
        is_loose = self._roles.variables.is_workspace and not scope.is_system

        def marks(*spellings: str) -> dict[Variable, bool]:
            free = [variable for variable in scope.spelt(*spellings) if variable not in self._roles.sources.values()]
            given = [variable for variable in free if variable.may_be_matrix and not variable.is_empty]
            return {v: bool(v.numbers().any()) for v in given if not is_loose or v.peek() is not None}

        for word in ("continuous", "discrete"):
            for variable, is_true in marks(word).items():
                return TimeBase(is_true == (word == "continuous"), f"{variable} is {str(is_true).lower()}")
        times = marks("dt", "Ts")
        if len(set(times.values())) > 1:
            both = " and ".join(map(str, times))
            raise ValueError(f"{self._roles.variables.label} has both {both}, and only one is zero: keep one.")
        for variable, is_sampled in times.items():
            time = variable.numbers().flat[np.argmax(variable.numbers() != 0)]
            may_be_anothers = is_sampled and (is_loose or (not scope.is_system and self._namesake()))
            certain = float(time) if time > 0 and not may_be_anothers else None
            return TimeBase(not is_sampled, f"{variable} is {time:.12g}", not may_be_anothers, certain)
        return None
