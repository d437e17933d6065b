"""Where in a source the plant is: at the top, in a struct, or in a system object."""

from collections.abc import Mapping

from rhpg_jax._files.names import listed
from rhpg_jax._files.workspace.evidence import Dynamics, Twins, concrete_dynamics
from rhpg_jax._files.workspace.tuning import TUNING
from rhpg_jax._files.workspace.variables import Scope, Variables, flag, same


def find_home(variables: Variables, overrides: Mapping[str, object]) -> tuple[Scope, list[Scope]]:
    """The scope whose A and B are the plant, and any others that hold a different one."""
    top, A, B = variables.top, overrides.get("A"), overrides.get("B")
    if isinstance(A, str):
        return variables.named(A, "A").scope, []
    if isinstance(B, str) and (scope := variables.named(B, "B").scope).matrix("A"):
        return scope, []
    if A is not None and (B is not None or top.matrix("B")):
        return top, []
    with_A = [scope for scope in variables.scopes if scope.matrix("A")]
    plants = [scope for scope in with_A if B is not None or scope.matrix("B")] or with_A
    # Beside a system object, a lone a and b are lengths or damping.
    if top in plants and not (_is_lower_case(top) and _size(top) == 1 and any(scope.is_system for scope in plants)):
        return top, _distinct(variables, [top, *filter(_size, plants[1:])], top)[1:]
    plants = list(filter(_is_plausible, plants)) or plants
    plants = _distinct(variables, [scope for scope in plants if not _is_lower_case(scope)] or plants, None)
    if len(plants) > 1:
        raise ValueError(
            f"{variables.label} holds several plants: {listed([str(scope.matrix('A')) for scope in plants])}. "
            f"Choose one, as with {flag('A', plants[0].matrix('A'))}; its B comes with it."
        )
    home = plants[0] if plants else top
    is_passed_over = home is not top and top in with_A and not _is_lower_case(top)
    return home, [top] if is_passed_over and not same(*(scope.spelt("A")[0].peek() for scope in (top, home))) else []


def dynamics_of(scope: Scope) -> Dynamics | None:
    A, B = scope.matrix("A"), scope.matrix("B")
    return concrete_dynamics(A.array, B.array) if A and B else None


def _is_lower_case(scope: Scope) -> bool:
    return all(variable.key != "A" for variable in scope.variables)


def _size(scope: Scope) -> int | None:
    return None if (dynamics := dynamics_of(scope)) is None else len(dynamics[0])


def _is_plausible(scope: Scope) -> bool:
    """A system counts even if it cannot be read, unless it is a gain with no states."""
    A = scope.matrix("A")
    return bool(A and not A.is_empty and (scope.is_system or _size(scope)))


def _distinct(variables: Variables, plants: list[Scope], kept: Scope | None) -> list[Scope]:
    """Without copies, and without those that merely sample another."""
    if not 1 < len(plants) <= TUNING.most_plants:
        return plants
    redundant: set[Scope] = set()
    for scope in sorted(plants, key=lambda scope: (scope is not kept, not scope.is_system)):
        if scope in redundant or (dynamics := dynamics_of(scope)) is None:
            continue
        redundant |= {other for other in plants if other is not scope and _is_copy(other, scope)}
        twins = Twins(variables, dynamics, ())
        redundant |= {twin.A.scope for twin in twins.sampled() if twin.A is twin.A.scope.matrix("A")} - {scope, kept}
        if scope is kept and (origin := twins.continuous()):
            redundant |= {origin.A.scope} - {kept}
    return [scope for scope in plants if scope not in redundant]


def _is_copy(scope: Scope, original: Scope) -> bool:
    ours, theirs = dynamics_of(scope), dynamics_of(original)
    if ours is None or theirs is None or not all(map(same, ours, theirs)):
        return False
    both_systems = scope.is_system and original.is_system
    return not both_systems or all(same(scope.fields.get(k), original.fields.get(k)) for k in ("E", "Ts"))
