"""The thresholds of searching a workspace, each with its reason."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Tuning:
    # Two matrices agree if they differ by less than this share: single precision passes, and chance does not.
    agreement: float = 1e-5
    # The residual of a Riccati equation, as a share of Q; and the rounding of its largest term, which is allowed too.
    riccati_residual: float = 1e-4
    riccati_rounding: float = 1e-9

    # The search compares everything with everything. These bounds keep it within about a second.
    most_matrices: int = 200  # of each shape
    most_sample_times: int = 12
    most_plants: int = 20
    most_states_solved: int = 200  # for a Riccati equation


TUNING = Tuning()
