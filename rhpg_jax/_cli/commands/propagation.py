"""Measure how stage errors add up with the horizon, beside the paper's bound and the prior one."""

import argparse
from pathlib import Path

from rhpg_jax._cli.plants import (
    read_plant,
    reading_report,
    reading_rows,
)
from rhpg_jax._cli.tables import number, table
from rhpg_jax._core.atomic import check_writable
from rhpg_jax._files.formats import FORMAT, strict_json
from rhpg_jax._files.names import file_stem
from rhpg_jax._plotting import save_figure
from rhpg_jax.studies import error_propagation, plot_propagation


def run(arguments: argparse.Namespace) -> int:
    plant = read_plant(arguments.plant, arguments)
    name, problem = plant.name, plant.problem
    found = error_propagation(
        problem,
        max_horizon=arguments.max_horizon,
        stage_error=arguments.stage_error,
        runs=arguments.runs,
        seed=arguments.seed,
    )
    folder = arguments.out or Path("results", f"propagation-{file_stem(name)}")
    data, figure = folder / "propagation.npz", folder / "propagation.png"
    for path in (data, figure):
        check_writable(path, arguments.overwrite)
    found.save(data, overwrite=arguments.overwrite)
    save_figure(plot_propagation(found, title=name), figure, overwrite=arguments.overwrite)
    columns = {
        "horizons": found.horizons,
        "worst_error": found.error.max(axis=0),
        "linear_bound": found.linear_bound,
        "exponential_bound": found.exponential_bound,
    }
    if arguments.json:
        about = {"format": FORMAT, "plant": name, **reading_report(plant)}
        print(strict_json({**about, "stage_error": found.stage_error, **columns}))
    else:
        rows = [[number(value, ".4g") for value in row] for row in zip(*columns.values(), strict=True)]
        print(f"{table(reading_rows(plant))}\n\n{table([list(columns), *rows])}\n\nFigure and data: {folder}")
    return 0
