"""A checkpoint knows its own study. Nothing here runs a method: the saved rows are zeros."""

import dataclasses
import enum
import json
import os
import subprocess
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rhpg_jax as rhpg
from rhpg_jax.studies import Curve
from rhpg_jax.studies._comparison import plan_entries
from rhpg_jax.studies._complexity import Study
from rhpg_jax.studies._fingerprint import fingerprint

SCALAR = rhpg.load_plant("scalar")
Kind = enum.Enum("Kind", "ONE OTHER")
SETTINGS = {"factor": 1.0}


@dataclasses.dataclass
class Mine(rhpg.GradientMethod):
    steps: int
    clip: float = 1.0
    label: str = "a"
    shape: Callable = jnp.sign
    kinds: frozenset = dataclasses.field(default=frozenset({Kind.ONE, "x", "y"}), metadata={"static": True})

    def estimate(self, query, gain, noise, sigma):
        x0, cost = query(gain, sigma * self.shape(noise))
        return -SETTINGS["factor"] * cost * jnp.outer(noise / sigma, x0)


def sampled(width, draw=jax.random.normal):
    return rhpg.LQR(5, 0.33, 1, 1, terminal=300, x0=lambda key: width * draw(key, (1,)))


def entry(factory, problem=SCALAR):
    methods = [factory] if isinstance(factory, str) else {"mine": factory}
    return plan_entries(problem, methods, [100, 1000], 2, 0, 2, "plant")[0][0]


def finish(work, path, change=lambda settings: settings):
    work.done = len(next(iter(work._arrays.values())))
    saved = work.so_far()
    dataclasses.replace(saved, settings=change(saved.settings)).save(path)


def descent(make):
    return lambda value: entry(lambda steps: rhpg.OnePoint(steps, 1.0, make(value)))


def own(name):
    return lambda value: entry(lambda steps: Mine(steps, **{name: value}))


def series(rate):
    options = dict.fromkeys(["horizon", "step_cap", "plant_name"])
    optimizer = optax.sgd(rate)
    return Study(
        SCALAR,
        lambda eps, steps: rhpg.OnePoint(steps, 1.0, optimizer),
        **options | {"rule": "budget", "eps": [0.3, 0.1], "runs": 2, "seed": 0, "tolerance_exponent": 0.5},
    )


@pytest.mark.parametrize(
    ("name", "make", "first", "second"),
    [
        ("fixed_gain", lambda K: entry(lambda steps: rhpg.Identify(steps, fixed_gain=K)), 14, 15),
        ("tolerance", lambda share: entry(lambda steps: rhpg.OnePoint(steps, tolerance=share)), None, 0.1),
        ("optimizer", descent(optax.sgd), 0.01, 0.011),
        ("optimizer", series, 0.01, 0.011),
        ("optimizer", descent(lambda b2: optax.adam(0.1, b2=b2)), 0.99, 0.999),
        ("optimizer", descent(lambda late: optax.sgd(lambda i: jnp.where(i < late, 0.1, 0.01))), 10**6, 10**7),
        ("optimizer", descent(lambda rate: optax.inject_hyperparams(optax.sgd)(rate)), 0.1, 0.2),
        ("clip", own("clip"), 1.0, 2.0),
        ("label", own("label"), "a", "b"),
        ("kinds", own("kinds"), frozenset({Kind.ONE}), frozenset({Kind.OTHER})),
        ("estimate", own("shape"), lambda eta: 2 * eta, lambda eta: 3 * eta),
        ("x0", lambda width: entry("one-point", sampled(width)), 1.0, 2.0),
        ("x0", lambda draw: entry("one-point", sampled(1.0, draw)), jax.random.normal, jax.random.uniform),
        ("rollout", lambda flag: entry("one-point", rhpg.load_plant("scalar", rollout=flag)), False, True),
        ("sigma", lambda s: entry(lambda steps: rhpg.OnePoint(steps, s if steps < 100 else 1.0)), 1.0, 2.0),
    ],
)
def test_only_the_same_setting_resumes(tmp_path, name, make, first, second):
    finish(make(first), tmp_path / "rows.npz")
    (again := make(first)).keep_in(tmp_path / "rows.npz")
    assert again.done == 2
    with pytest.raises(ValueError, match=rf"other settings \(.*{name}"):
        make(second).keep_in(tmp_path / "rows.npz")


def test_a_global_of_the_estimator_counts(monkeypatch):
    before = fingerprint(SCALAR, [Mine(10)], 2)
    monkeypatch.setitem(SETTINGS, "factor", 2.0)
    assert fingerprint(SCALAR, [Mine(10)], 2).differences(before) == ["estimate"]


def test_a_default_leaves_no_trace():
    marks = fingerprint(SCALAR, [rhpg.Identify(100)], None).values
    assert marks.keys() - fingerprint(SCALAR, [], None).values.keys() == {"method", "steps"}


def as_released(settings):
    return {name: value for name, value in settings.items() if name != "hashes"}


@pytest.mark.filterwarnings("error")
def test_a_released_checkpoint_resumes_and_says_what_it_cannot_tell(tmp_path):
    finish(entry("one-point"), tmp_path / "named.npz", as_released)
    entry("one-point").keep_in(tmp_path / "named.npz")

    finish(entry(rhpg.Identify), tmp_path / "own.npz", as_released)
    with pytest.warns(UserWarning, match="earlier release, which did not record .* fixed_gain"):
        (resumed := entry(rhpg.Identify)).keep_in(tmp_path / "own.npz")
    assert resumed.done == 2
    with pytest.raises(ValueError, match=r"other settings \(fingerprint"):
        entry(lambda steps: rhpg.Identify(steps, 2.0)).keep_in(tmp_path / "own.npz")
    with pytest.raises(ValueError, match=r"other settings \(.*order"):
        entry(lambda steps: rhpg.Identify(steps, order=1)).keep_in(tmp_path / "own.npz")
    assert "hashes" not in Curve.load(tmp_path / "own.npz").settings


def test_another_jax_is_not_taken_for_another_optimizer(tmp_path):
    def older(settings):
        return settings | {"hashes": settings["hashes"] | {"libraries": "jax 0.1", "functions": {"optimizer": "0"}}}

    finish(descent(optax.sgd)(0.1), tmp_path / "rows.npz", older)
    with pytest.warns(UserWarning, match="made with jax 0.1, so its optimizer cannot be compared"):
        descent(optax.sgd)(0.1).keep_in(tmp_path / "rows.npz")


def elaborate():
    optimizer = optax.chain(
        optax.clip(1.0), optax.add_noise(0.1, 0.5, 0), optax.adam(optax.cosine_decay_schedule(1, 9))
    )
    method = Mine(10, shape=lambda eta: jax.nn.relu(eta) * np.ones(1, np.float32))
    return [fingerprint(sampled(2.0), [one], 2) for one in (method, rhpg.TwoPoint(10, 1.0, optimizer))]


@pytest.mark.slow
def test_another_process_finds_the_same_hashes():
    script = f"import json, {__name__} as tests; print(json.dumps(tests.elaborate()))"
    options = {"capture_output": True, "check": True, "env": os.environ | {"PYTHONHASHSEED": "7"}}
    assert json.loads(subprocess.run([sys.executable, "-c", script], **options).stdout) == [*map(list, elaborate())]
