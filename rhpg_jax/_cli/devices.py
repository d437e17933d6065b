"""Set up JAX's devices, on one machine or several. Only the command line changes global settings."""

import argparse
import contextlib
import os
import sys

import jax

from rhpg_jax._tracing.devices import usable_cores

_LAST_SLURM_STEP = 2**32 - 16  # higher numbers stand for the interactive step, the batch script and the like


def set_up_devices(arguments: argparse.Namespace) -> None:
    """Must come before the first JAX operation."""
    one_cpu_device_per_core()
    coordinator, processes, index = arguments.coordinator, arguments.processes, arguments.process_id
    under_slurm = _is_one_of_slurms_tasks()
    given = [flag is not None for flag in (coordinator, processes, index)]
    if not (under_slurm or any(given)):
        return
    if not (under_slurm or all(given)):
        raise ValueError("--coordinator, --processes and --process-id go together.")
    if all(given) and not 0 <= index < processes:
        raise ValueError(f"--process-id must be at least 0 and below --processes {processes}, but it is {index}.")
    host, _, port = (coordinator or "").rpartition(":")
    if coordinator is not None and not (host and port.isdigit() and 0 < int(port) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, but it is {coordinator!r}.")
    # Gloo announces its connections on standard output, which --json needs for itself.
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1, errors="backslashreplace")
    os.dup2(2, 1)
    jax.distributed.initialize(
        coordinator,
        processes,
        index,
        cluster_detection_method="slurm" if under_slurm else "deactivate",
        # By default JAX listens on every interface, which a cluster on one machine has no use for.
        coordinator_bind_address=coordinator if host in ("127.0.0.1", "localhost", "[::1]") else None,
    )


def _is_one_of_slurms_tasks() -> bool:
    """Whether srun started this command in several tasks. An interactive shell has their variables, but no peers."""
    needed = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")
    if not all(name in os.environ for name in needed) or "SLURM_PTY_PORT" in os.environ:  # srun --pty
        return False
    step = os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID", "0"))
    is_salloc = not step.isdigit() or int(step) > _LAST_SLURM_STEP
    tasks = os.environ["SLURM_NTASKS"]
    return not is_salloc and tasks.isdigit() and int(tasks) > 1 and os.environ.get("SLURM_STEP_NUM_TASKS") != "1"


def one_cpu_device_per_core() -> None:
    """XLA keeps several cores busy with small arrays only if each is a device of its own."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    with contextlib.suppress(RuntimeError):  # called from a program whose JAX is already running
        jax.config.update("jax_num_cpu_devices", min(usable_cores(), 32))
