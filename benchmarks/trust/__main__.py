"""Run methods on random plants, and count the runs that are OK although their gain is wrong."""

import argparse

import jax

from benchmarks.trust import ideal, measured


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.trust", description=__doc__)
    parser.add_argument("study", nargs="?", choices=["measured", "ideal"], default="measured")
    parser.add_argument("--plants", type=int, help="for each fault (default 21), or each row of ideal (default 200)")
    parser.add_argument("--method", nargs="+", choices=measured.METHODS, default=measured.METHODS)
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    if arguments.study == "ideal":
        ideal.main(arguments.plants or 200)
    else:
        measured.main(arguments.plants or 21, arguments.method)


if __name__ == "__main__":
    main()
