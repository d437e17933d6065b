"""How far the one-point method's first-hit slopes move with the settings that the paper leaves out."""

from typing import Any

import optax

import rhpg_jax as rhpg
from rhpg_jax._cli.devices import one_cpu_device_per_core
from rhpg_jax._cli.tables import table

RUNS, STEP_CAP = 100, 1_000_000
_SCHEDULE = optax.sgd(lambda i: 1 / (i + 1000.0))


def printed(sigma: float, rate: float) -> dict[str, Any]:
    """Algorithm 1 as printed, with steps of rate / (i + 1000)."""
    return {"method": lambda eps, steps: rhpg.OnePoint(steps, sigma, _SCHEDULE, step_scale=rate)}


VARIANTS: dict[str, dict[str, Any]] = {
    "the defaults": {},
    "tolerance eps at every stage": {"tolerance_exponent": 1},
    "warm start": {"method": lambda eps, steps: rhpg.OnePoint(steps, warm_start=True)},
    "as printed, sigma 1, c 0.05": printed(1, 0.05),
    "as printed, sigma 3, c 0.05": printed(3, 0.05),
    "as printed, sigma 3, c 0.15": printed(3, 0.15),
}


def describe(name: str, options: dict[str, Any]) -> str:
    summary = rhpg.studies.sample_complexity(rhpg.load_plant(name), runs=RUNS, step_cap=STEP_CAP, **options).summary()
    return f"{summary['slope']:.2f} ({sum(summary['capped'])} capped, {sum(summary['diverged'])} diverged)"


def main() -> None:
    one_cpu_device_per_core()
    rows = [(label, describe("scalar", options), describe("two-state", options)) for label, options in VARIANTS.items()]
    print(table([(f"{RUNS} runs for each eps", "scalar", "two-state"), *rows]))


if __name__ == "__main__":
    main()
