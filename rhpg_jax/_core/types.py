"""Names for the kinds of array that pass through the library."""

from typing import Any, TypeAlias

import jax
import numpy as np
import numpy.typing as npt

# What a user may give for a number, a vector or a matrix: arrays of either library, numbers and nested lists.
Numbers: TypeAlias = npt.ArrayLike | jax.Array

# A checked value. It is NumPy's while it is concrete, and JAX's once it is traced.
AnyArray: TypeAlias = np.ndarray | jax.Array

# Nested containers of arrays, whose shape only their owner knows. Python has no type for them.
PyTree: TypeAlias = Any
