import numpy as np
import pytest

import rhpg_jax as rhpg
from rhpg_jax._identification.log import experiments_of


def test_a_log_keeps_its_own_copy_in_columns():
    u = np.arange(4.0)
    log = rhpg.Log(u, np.ones((4, 2), np.float32), 0.5, inputs="heater")
    u[0] = 9
    assert log.u.tolist() == [[0], [1], [2], [3]]
    assert (log.y.dtype, log.dt, log.inputs, log.outputs) == (np.float64, 0.5, ("heater",), ("y1", "y2"))


def test_gaps_split_a_log_into_experiments():
    parts = experiments_of(rhpg.Log(range(6), range(10, 16), gaps=[4, 1, 4]))
    assert [part.u.ravel().tolist() for part in parts] == [[0], [1, 2, 3], [4, 5]]
    assert [part.y[0, 0] for part in parts] == [10, 11, 14]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"y": [1, 2]}, "one row for every step"),
        ({"y": [1, np.nan, 3]}, r"NaN or infinity at index \[1\]"),
        ({"u": np.zeros((3, 1, 1))}, "a row for each step"),
        ({"dt": 0}, "dt must be positive"),
        ({"outputs": ["a", "b"]}, "2 names, but y has 1"),
        ({"gaps": [3]}, "rows 1 to 2"),
    ],
)
def test_a_bad_log_is_refused_with_the_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        rhpg.Log(**{"u": [1, 2, 3], "y": [1, 2, 3]} | arguments)
