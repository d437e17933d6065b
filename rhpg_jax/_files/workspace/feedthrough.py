"""The D of y = Cx + Du. Nothing that is learnt from Cx alone is safe for such a plant, so a D is never ignored."""

import numpy as np

from rhpg_jax._files.workspace.roles import Roles
from rhpg_jax._files.workspace.variables import Variable, flag


def check_no_feedthrough(roles: Roles) -> None:
    """Raise if the C in use has a D that is not zero. For a C that was given as numbers, only warn."""
    if "C" not in roles.matrices:
        return
    if "D" in roles.matrices:
        D = str(roles.sources.get("D", "D")) if np.any(roles.matrices["D"]) else None
    else:
        D = next((str(variable) for variable in _beside_c(roles) if _is_feedthrough(variable, roles)), None)
    if D is None:
        return
    cure = f"Subtract Du from each measurement before the controller sees it, and say so with {flag('D', 0)}."
    if "C" in roles.sources or "D" in roles.matrices:
        raise ValueError(
            f"{D} is not zero, so y = Cx + Du depends on u at once. A controller that is learnt for y = Cx may "
            f"destabilise that plant. {cure}"
        )
    roles.warn(f"{D} is ignored, and the outputs are taken as y = Cx. If they are y = Cx + Du: {cure}")


def _beside_c(roles: Roles) -> list[Variable]:
    """The variables whose names go with that of C: D with C, Dd with Cd, D22 with C2 and B2, and a system's own."""
    C, B = roles.sources.get("C"), roles.sources.get("B")
    scope, key = (C.scope, C.key) if C else (roles.home, "C")
    partner = key.replace("C", "D", 1) if "C" in key else key.replace("c", "d", 1) if key[0] == "c" else "D"
    names = [partner + (B.key[1:] if B else ""), partner, "D"]
    own = [variable for name in names for variable in scope.variables if variable.key == name]
    if not roles.variables.is_workspace:  # in a workspace, a lone d is a distance or a damping
        own += scope.spelt("D")
    systems = roles.variables.systems_made_of(dynamics[0]) if (dynamics := roles.dynamics) else []
    return own[:1] or [variable for system in systems for variable in system.spelt("D")]


def _is_feedthrough(variable: Variable, roles: Roles) -> bool:
    """Whether it is not zero, and is a number or has an entry for each output and input."""
    if (D := variable.peek()) is None or (dynamics := roles.dynamics) is None:
        return False
    n, m = dynamics[1].shape
    outputs = n if np.ndim(roles.matrices["C"]) == 0 else np.size(roles.matrices["C"]) // n
    return bool(D.any()) and D.size in (1, outputs * m)
