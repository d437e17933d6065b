import json

import pytest

from rhpg_jax._cli.main import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        out, err = capsys.readouterr()
        run.errors = err
        if "--json" in arguments:
            return json.loads(out, parse_constant=lambda constant: pytest.fail(f"{constant} is not JSON"))
        return err if status == 2 else out

    return run
