"""The static facts about a problem. They are all that a method is told before it plays."""

import math
from typing import NamedTuple

import numpy as np

_CHECK_EPISODES = 4
_NOISY_CHECK_EPISODES = 16  # it takes more to tell a slow loop from a random walk
_EXCITED_STEPS = 400  # in all; with fewer, the effect of a delayed input cannot be told from chance
_EXCITED_EPISODES = 2, 8  # the fewest and the most
_LONGEST_CHECK = 4096  # steps; the episodes are recorded, and a fit tells how a longer one would go on


class Description(NamedTuple):
    """It holds no matrix. The defaults describe a simulator in JAX without noise."""

    n: int  # the length of x0, with the constant 1 if `affine`
    m: int  # the length of u
    dtype: np.dtype
    max_steps: int  # of an episode
    noisy: bool = False  # one episode may have different costs
    linear: bool = False  # the plant is known to be linear and its cost quadratic, so no input is too large
    exact: bool = False  # a cost is a quadratic form in (x0, u0), up to rounding
    stepwise: bool = True  # a query's work grows with the horizon
    on_host: bool = False  # Python plays it: its episodes are costly, may end early, and may hide noise
    has_offset: bool = True  # the best input at x = 0 may differ from 0
    affine: bool = False  # x0 ends in the constant 1, so the last column of a gain is -feedforward
    maximizers: int = 0  # the last this many inputs play against the others, so the optimum is a saddle point
    input_centre: tuple[float, ...] = ()  # the plant's own input is this plus the method's u; empty for none
    window: int = 0  # x is made of this many recent outputs and the inputs between them; 0 if it is the plant's state

    def with_feedforward(self) -> "Description":
        """The problem as a method sees it that learns a feedforward wherever one may be needed."""
        return self._replace(n=self.n + 1, affine=True) if self.has_offset and not self.affine else self

    @property
    def check_episodes(self) -> int:
        """The episodes that one stability check plays. A linear plant can tell without any."""
        if self.linear:
            return 0
        return (_NOISY_CHECK_EPISODES if self.noisy else _CHECK_EPISODES) + self.excited_episodes

    @property
    def excited_episodes(self) -> int:
        """Those of them in which random inputs are added, to look for hidden states."""
        fewest, most = _EXCITED_EPISODES
        return most if self.noisy else min(max(math.ceil(_EXCITED_STEPS / self.check_steps), fewest), most)

    @property
    def check_steps(self) -> int:
        """The length of those episodes, unless a method's budget shortens them."""
        return min(self.max_steps, _LONGEST_CHECK)
