"""Keep NumPy's linear algebra on one thread.

A fit makes very many calls on narrow matrices. More threads gain nothing there, and on a busy machine they wait for
each other, which makes the fit several times slower.
"""

import contextlib
import threading
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_users = 0


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, and runs may overlap. So the first to come sets it, and the last lifts it."""
    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(threadpool_limits(1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()
