"""Learn the optimal controller of an unknown linear system from observed costs alone. Everywhere, u = -Kx."""

import lazy_loader

# The public names are in `__init__.pyi`. Each is imported on first use, so that `--help` need not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
