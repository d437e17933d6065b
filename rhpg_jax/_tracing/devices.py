"""The devices and cores that the caller has left to us."""

import os

import jax


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_devices(single: bool) -> list[jax.Device]:
    """The one that `jax.default_device` names, if any. Otherwise all, or one of this process."""
    chosen = jax.config.values["jax_default_device"]
    if isinstance(chosen, jax.Device):
        return [chosen]
    return jax.local_devices(backend=chosen)[:1] if single else jax.devices(chosen)
