"""Read the chosen columns of a file with named arrays: MATLAB, Octave, NumPy or JSON."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from rhpg_jax._files.logs.columns import SAMPLE_RATES, SAMPLE_TIMES, choose_columns, columns_named, describe_columns
from rhpg_jax._files.logs.recording import Column, ColumnKey, Places, Recording, Request
from rhpg_jax._files.logs.tuning import TUNING
from rhpg_jax._files.names import listed, plain_text
from rhpg_jax._files.readers.contents import Unreadable
from rhpg_jax._files.workspace.variables import Variable, Variables

_MOST_COLUMNS = 1000  # of one matrix; a wider one is an image or a model


def read_arrays(contents: Mapping[str, object], request: Request) -> Recording:
    """A vector is a column under its own name. A matrix `data` gives `data[0]`, `data[1]`, ..., and `data` is all."""
    variables = Variables(contents, "The file")
    matrices = {name: matrix for variable in variables for name, matrix in _matrices(variable)}
    signals = {name: _columns(name, matrix) for name, matrix in matrices.items() if len(matrix) > 1}
    _check_readable(variables, request, list(signals))
    columns = [column for group in signals.values() for column in group]
    names = [column.name for column in columns]

    def expanded(keys: Sequence[ColumnKey]) -> list[ColumnKey]:
        return [name for key in keys for name in _expand(key, signals, names)]

    time = request.time if request.time is None or request.time is False else expanded([request.time])[0]
    explicit = request._replace(inputs=expanded(request.inputs), outputs=expanded(request.outputs), time=time)
    choice = choose_columns(names, explicit)
    inputs, outputs = [columns[index] for index in choice.inputs], [columns[index] for index in choice.outputs]
    times = None if choice.time is None else columns[choice.time]
    rows = len(inputs[0].values)
    if request.time is None and times is not None and len(times.values) != rows:  # it belongs to other signals
        times = None
    _check_lengths([*inputs, *outputs, *([] if times is None else [times])])
    rates = (
        Column(name.rpartition(".")[2], matrix[0].astype(float))
        for name, matrix in matrices.items()
        if matrix.size == 1
        and matrix.dtype.kind != "M"
        and name.rpartition(".")[2].lower() in SAMPLE_TIMES + SAMPLE_RATES
    )
    rate = next(rates, None if choice.rate is None else columns[choice.rate])
    return Recording(inputs, outputs, times, rate, Places("row", np.arange(1, rows + 1)), np.zeros(rows, bool))


def _matrices(variable: Variable) -> Iterator[tuple[str, np.ndarray]]:
    """What the variable holds of real numbers or times, with a row for each step: the longer axis counts steps."""
    value = variable.value
    if isinstance(value, list | float):  # from JSON, where null is a missing value
        try:
            value = np.array(value, float)
        except (TypeError, ValueError):
            return
    if not isinstance(value, np.ndarray):
        return
    parts = {f"{variable.path}.{field}": value[field] for field in value.dtype.names or ()} or {variable.path: value}
    for name, part in parts.items():
        matrix = np.atleast_2d(part.squeeze())
        if part.dtype.kind in "biufMm" and matrix.ndim == 2 and 0 < min(matrix.shape) <= _MOST_COLUMNS:
            yield name, matrix if len(matrix) >= matrix.shape[1] else matrix.T


def _columns(name: str, matrix: np.ndarray) -> list[Column]:
    unit = "s" if matrix.dtype.kind in "Mm" else ""
    if unit:
        matrix = (matrix - matrix[0]) / np.timedelta64(1, "s")
    names = [name] if matrix.shape[1] == 1 else [f"{name}[{index}]" for index in range(matrix.shape[1])]
    return [Column(plain_text(own), values, unit) for own, values in zip(names, matrix.T, strict=True)]


def _expand(key: ColumnKey, signals: dict[str, list[Column]], names: list[str]) -> list[ColumnKey]:
    """The names of the columns that a key stands for. A field of a struct may be named without the struct."""
    if not isinstance(key, str) or key.strip().isdecimal():
        if len(signals) > 1:
            raise ValueError(f"The file has several arrays, so choose columns by name. {describe_columns(names)}")
        return [key]
    paths = list(signals)
    found = columns_named(paths, key) or columns_named([path.rpartition(".")[2] for path in paths], key)
    if len(found) > 1:
        raise ValueError(f"{listed([plain_text(paths[index]) for index in found])} all fit {key!r}: name one in full.")
    return [column.name for column in signals[paths[found[0]]]] if found else [key]


def _check_readable(variables: Variables, request: Request, signals: list[str]) -> None:
    for variable in variables:
        if variable.path in request.names and variable.path not in signals:
            reason = (
                variable.value if isinstance(variable.value, Unreadable) else "is no vector or matrix of real numbers"
            )
            raise ValueError(f"{variable} {reason}. The variables are: {variables.listing()}.")
    if not signals:
        raise ValueError(
            f"The file has no vector or matrix of numbers. Its variables are: {variables.listing()}. "
            "Save a table, a timeseries or an iddata object as plain arrays, or as CSV."
        )


def _check_lengths(columns: list[Column]) -> None:
    first = columns[0]
    if len(first.values) > TUNING.max_rows:
        raise ValueError(f'"{first.name}" is longer than the limit of {TUNING.max_rows:,} rows.')
    for column in columns:
        if len(column.values) != len(first.values):
            raise ValueError(
                f'"{first.name}" has {len(first.values):,} rows, but "{column.name}" has {len(column.values):,}. '
                "Give each one row for every step."
            )
