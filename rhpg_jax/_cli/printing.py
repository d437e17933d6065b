"""Messages for the user. They go to standard error, which leaves standard output to the report."""

import sys


def tell(message: str) -> None:
    print(f"rhpg-jax: {message}", file=sys.stderr)


def warn(doubt: str) -> None:
    tell(f"warning: {doubt}")
