"""The sample time and the gaps, from times as loggers write them."""

import datetime

import numpy as np
import pytest

from rhpg_jax._files.logs.load import load_log

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STEPS = np.arange(300)


@pytest.fixture
def read(tmp_path):
    def read(times, name="time", **options):
        rows = [f"{time};{row % 3};{row}" for row, time in enumerate(times)]
        (tmp_path / "log.csv").write_text("\n".join([f"{name};u;y", *rows]))
        return load_log(tmp_path / "log.csv", "u", "y", **options)

    return read


@pytest.mark.parametrize(
    "style",
    [
        *("%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S+01:00", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M:%S,%f"),
        *(
            "%d/%m/%Y %H:%M:%S",
            "%m/%d/%y %I:%M:%S %p",
            "%d-%b-%Y %H:%M:%S",
            "%B %d, %Y %H:%M:%S",
            "%H:%M:%S",
            "%M:%S.0",
        ),
    ],
)
def test_dates_across_midnight(read, style):
    start = datetime.datetime(2024, 3, 4, 23, 58)
    log = read([(start + datetime.timedelta(seconds=5 * step)).strftime(style) for step in range(60)], "When")
    assert (log.dt, log.gaps, len(log.y)) == (5, (), 60)


def test_a_change_of_zone_is_no_gap(read):
    log = read(["2024-03-31T01:58+01:00", "2024-03-31T01:59+01:00", "2024-03-31T03:00+02:00", "2024-03-31T01:01Z"])
    assert (log.dt, log.gaps) == (60, ())


@pytest.mark.parametrize(
    ("name", "times", "dt"),
    [
        ("t [min]", STEPS / 2, 30),
        ("millis", 5000 + 20 * STEPS, 0.02),
        ("T", STEPS / 8, 0.125),
        ("ts", 1.7e9 + STEPS / 8, 0.125),
        ("timestamp", 1_700_000_000_000 + 20 * STEPS, 0.02),
        ("%time", 1_700_000_000_000_000_000 + 20_000_000 * STEPS, 0.02),
        ("T", 20 + np.sin(STEPS), None),
        ("time to failure", STEPS, None),
        ("dt (ms)", 0 * STEPS + 5, 0.005),
    ],
)
def test_the_sample_time_is_in_seconds(read, name, times, dt):
    assert read(times, name).dt == dt


@pytest.mark.parametrize("seed", range(5))
def test_jitter_is_no_gap_and_lost_rows_are(read, seed):
    random = np.random.default_rng(seed)
    kept = np.delete(STEPS, [50, 120, 121, 122, 200])
    with pytest.warns(UserWarning, match="3 gaps, before lines 52, 121, 198"):
        log = read(0.1 * (kept + random.uniform(-0.15, 0.15, len(kept))))
    assert log.gaps == (50, 119, 196) and log.dt == pytest.approx(0.1, rel=0.005)
    assert any("jitter of 1" in note for note in log.notes)


def test_rows_that_are_stamped_late_are_no_gap(read):
    times = STEPS.astype(float)
    times[100:103] = 102.5, 102.6, 102.7
    log = read(times)
    assert (log.dt, log.gaps) == (1, ())


def test_a_clock_that_is_coarser_than_the_sampling(read):
    log = read(np.delete(STEPS + 3, range(97, 147)) // 10)
    assert (log.dt, log.gaps, len(log.y)) == (0.1, (97,), 250)


@pytest.mark.parametrize("rate", [30, 60, 80])
def test_times_with_too_few_digits(read, rate):
    log = read([f"{step / rate:.2f}" for step in STEPS])
    assert log.gaps == () and log.dt == pytest.approx(1 / rate, rel=0.002)


def test_a_row_that_was_written_twice(tmp_path):
    (tmp_path / "log.csv").write_text("t,u,y\n0,1,5\n1,0,6\n1,0,6\n2,1,7\n")
    with pytest.warns(UserWarning, match="repeat the one before are left out: line 4"):
        assert load_log(tmp_path / "log.csv", "u", "y").y.ravel().tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    ("times", "complaint"),
    [
        (np.r_[:100, :200], "goes backwards in line 102"),
        (np.r_[:100, 99:200], "same in line 101 and line 102"),
        (0 * STEPS, "same in every row"),
        (np.r_[:200, 200:330:1.3], "sample rate changes"),
        (np.cumsum(np.random.default_rng(0).exponential(size=100)), "not evenly spaced"),
        (["13/01/2024 10:00:00", "01/14/2024 10:00:00"], "no one order of day, month and year"),
    ],
)
def test_times_that_fit_no_steady_rate_are_refused_and_can_be_ignored(read, times, complaint):
    with pytest.raises(ValueError, match=f"{complaint}.*time=False"):
        read(times)
    assert len(read(times, time=False).y) == len(times)


@pytest.mark.parametrize("times", [45355.5 + STEPS * 5 / 86400, [f"10:{step:02}" for step in range(50)]])
def test_a_unit_that_is_in_doubt_is_asked_for(read, times):
    with pytest.raises(ValueError, match="may .* dt=DT"):
        read(times)
    assert read(times, dt=5).dt == 5
