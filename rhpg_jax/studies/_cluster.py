"""Let the first process of a cluster do the file work, and tell the others how it went."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def on_lead(action: Callable[[], T]) -> T:
    """Call `action` in process 0 only. Every process gets its result, which JSON must hold, or its error."""
    if jax.process_count() == 1:
        return action()
    from jax.experimental.multihost_utils import broadcast_one_to_all

    outcome: dict[str, Any] = {}
    if jax.process_index() == 0:
        try:
            outcome["result"] = action()
        except (OSError, ValueError) as error:
            outcome["error"] = str(error)
    message = json.dumps(outcome, default=lambda array: array.tolist()).encode()
    length = int(broadcast_one_to_all(np.int32(len(message))))
    received = broadcast_one_to_all(np.frombuffer(message.ljust(length)[:length], np.uint8))
    outcome = json.loads(np.asarray(received, np.uint8).tobytes())
    if "error" in outcome:
        raise ValueError(outcome["error"])
    return outcome["result"]
