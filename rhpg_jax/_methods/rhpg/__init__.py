"""Receding-horizon policy gradient, the paper's method. Start with `algorithm`."""
