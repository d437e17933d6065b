"""Processes of their own, for measurements that must not inherit a compilation, a memory peak or a thread pool."""

import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

T = TypeVar("T")

CAN_PIN = hasattr(os, "sched_setaffinity")


def in_new_process(function: Callable[..., T], *arguments: object) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def process_on_one_core() -> ProcessPoolExecutor:
    """Pinned before JAX starts, so that XLA sizes its thread pool for that core. Needs `CAN_PIN`."""
    core = min(os.sched_getaffinity(0))
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), os.sched_setaffinity, (0, {core}))
