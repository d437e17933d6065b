"""Interruption, checkpoints and clusters, with real processes."""

import json
import os
import pty
import signal
import socket
import sys
import time

import numpy as np
import pytest

from rhpg_jax._cli.main import main
from rhpg_jax._core.progress import is_watched, progress_bar
from rhpg_jax.studies import load_series
from tests.helpers import start_command

STUDY = ["study", "--plant", "scalar", "--method", "two-point", "--eps", "0.3", "0.006", "--runs", "63", "--json"]
STUDY += ["--runs-per-call", "3"]
DATA = "scalar-two-point.npz"


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == status, err
    return out, err


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    out, err = finish(start_command(*STUDY, "--out", folder))
    assert err == ""  # quiet when piped
    assert json.loads(out)["format"] == 1
    return folder


@pytest.mark.slow
def test_resumes_after_ctrl_c_and_a_kill(unbroken, tmp_path):
    done = 0
    for interruption, status in [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)]:
        process = start_command(*STUDY, "--out", tmp_path)
        while process.poll() is None and not (
            (tmp_path / DATA).exists() and len(load_series(tmp_path / DATA).K) > done
        ):
            time.sleep(0.005)
        process.send_signal(interruption)
        assert "Traceback" not in finish(process, status)[1]
        done = len(load_series(tmp_path / DATA).K)
        assert 0 < done < 63
    finish(start_command(*STUDY, "--out", tmp_path))
    np.testing.assert_array_equal(load_series(tmp_path / DATA).K, load_series(unbroken / DATA).K)
    assert (tmp_path / "study.json").read_text() == (unbroken / "study.json").read_text()


@pytest.mark.parametrize(
    ("damage", "flags", "complaint"),
    [
        (lambda folder: None, ["--seed", "1"], "other settings"),
        (lambda folder: None, ["--Q", "1.0001"], "other settings"),
        (
            lambda folder: [(folder / name).unlink() for name in ("settings.json", "study.json", "study.png")],
            ["--seed", "1"],
            "other settings (seed)",
        ),
        (lambda folder: (folder / "settings.json").unlink(), [], "already exists"),
        (lambda folder: (folder / "settings.json").write_text("{"), [], "is damaged"),
        (lambda folder: os.truncate(folder / DATA, 900), [], "is damaged"),
        (
            lambda folder: (folder / DATA).write_bytes(
                (folder / DATA).read_bytes().replace(b"\0\0\0\0\0\0\0\0" * 4, b"\1" * 32, 1)
            ),
            [],
            "is damaged",
        ),
    ],
)
def test_foreign_or_damaged_results_are_left_alone(unbroken, tmp_path, capsys, damage, flags, complaint):
    for path in unbroken.iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    damage(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main([*STUDY, "--out", str(tmp_path), *flags]) == 2
    assert complaint in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_folder_that_cannot_be_written(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main([*STUDY, "--out", str(tmp_path / "file/below")]) == 2
    assert "Cannot write to the folder" in capsys.readouterr().err


@pytest.mark.parametrize("launcher", ["flags", "slurm"])
@pytest.mark.slow
def test_two_processes_match_one(unbroken, tmp_path, launcher):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("Gloo connects through this machine's host name, which is not on loopback")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def start(index):
        command = *STUDY, "--out", tmp_path / str(index), "--coordinator", address
        if launcher == "flags":
            return start_command(*command, "--processes", 2, "--process-id", index)
        slurm = {
            "JOB_ID": "1",
            "STEP_NODELIST": "127.0.0.1",
            "NTASKS": "2",
            "PROCID": str(index),
            "LOCALID": str(index),
        }
        return start_command(*command, **{f"SLURM_{name}": value for name, value in slurm.items()})

    processes = [start(0), start(1)]
    try:
        (lead, _), (other, _) = map(finish, processes)
    finally:
        for process in processes:
            process.kill()
    assert json.loads(lead)["series"][0]["runs"] == 63
    assert other == ""
    assert not (tmp_path / "1").exists()
    ours, expected = load_series(tmp_path / "0" / DATA), load_series(unbroken / DATA)
    np.testing.assert_allclose(ours.K, expected.K, rtol=1e-5)
    np.testing.assert_allclose(ours.queries, expected.queries, rtol=1e-3)


def test_progress_shows_the_time_left_in_a_terminal(monkeypatch):
    reader, writer = pty.openpty()
    termios = pytest.importorskip("termios")
    termios.tcsetwinsize(writer, (24, 100))
    with open(writer, "w") as terminal, open(reader, "rb", buffering=0) as screen:
        monkeypatch.setattr(sys, "stderr", terminal)
        with progress_bar(10, "runs", "study", shown=is_watched()) as bar:
            bar.update(5)
        terminal.write("end\n")
        shown = b""
        while b"end" not in shown:
            shown += screen.read(4096)
    assert b"5/10 runs" in shown
    assert b"00:00 left" in shown
