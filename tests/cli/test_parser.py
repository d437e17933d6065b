"""Help and mistakes are answered before anything large is imported."""

import subprocess
import sys
from pathlib import Path

from rhpg_jax._cli import parser
from rhpg_jax.studies import _comparison, _entrants, _plan


def test_help_and_mistakes_import_neither_jax_nor_numpy():
    script = """
import sys
from rhpg_jax._cli.main import main

commands = ["fit", "solve", "study", "compare", "bounds", "propagation", "benchmark"]
helps = [["--help"], ["--version"], *([command, "--help"] for command in commands)]
mistakes = [[], ["slove"], ["solve"], ["study", "--method", "x"], ["solve", "scalar", "--Q", "[1,"]]
mistakes += [["fit"], ["fit", "a.csv", "--Q", "1,5"]]
for arguments in helps + mistakes:
    try:
        main(arguments)
    except SystemExit as stop:
        assert stop.code == (0 if arguments in helps else 2), arguments
    else:
        raise AssertionError(arguments)
assert not {"jax", "numpy"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_choices_are_those_of_the_studies():
    assert parser.STUDY_RULES == _plan.RULES
    assert parser.STUDY_METHODS == _plan.METHODS
    assert parser.COMPARE_METHODS == _entrants.METHODS
    assert parser.COMPARE_RUNS == _comparison.RUNS
