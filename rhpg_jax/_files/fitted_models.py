"""A fitted model as the named arrays and the text of a file, and back."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from rhpg_jax._core.types import Numbers, PyTree
from rhpg_jax._identification.fitted_model import FittedModel, plausible_plants
from rhpg_jax._status import Status

_CONVENTION = "x' = Ax + B(u - u0) + Le and y - y0 = Cx + D(u - u0) + e"


def model_arrays(model: FittedModel) -> dict[str, Numbers]:
    """Its arrays, and a few numbers that are only for other programs."""
    arrays = {name: value for name, value in _fields(model).items() if isinstance(value, np.ndarray)}
    summary = {"order": model.order, "score": model.score, "ok": model.ok, "dt": model.dt}
    return {**arrays, **{name: value for name, value in summary.items() if value is not None}}


def describe_model(model: FittedModel) -> dict[str, object]:
    """Its other fields, for the file's `about`."""
    others = {name: value for name, value in _fields(model).items() if not isinstance(value, np.ndarray)}
    return {"convention": _CONVENTION, "fields": others}


def read_model(arrays: Mapping[str, np.ndarray], about: Mapping[str, PyTree]) -> FittedModel:
    """Raises `ValueError` or `KeyError` if its parts are missing or do not fit each other."""
    stored: dict[str, PyTree] = {**arrays}
    stored |= {name: tuple(value) if isinstance(value, list) else value for name, value in about["fields"].items()}
    stored["status"] = Status(stored["status"])
    model = FittedModel(**{field.name: stored[_stored_name(field)] for field in dataclasses.fields(FittedModel)})
    n, m, p = model.order, len(model.inputs), len(model.outputs)
    shapes = [array.shape for array in (model.A, model.B, model.C, model.D, model.L, model.u0, model.y0)]
    if shapes != [(n, n), (n, m), (p, n), (p, m), (n, p), (m,), (p,)]:
        raise ValueError("its matrices do not fit each other")
    if any(plant.D.shape != (p, m) for plant in plausible_plants(model)):
        raise ValueError("its plausible models do not fit its matrices")
    return model


def _fields(model: FittedModel) -> dict[str, object]:
    return {_stored_name(field): getattr(model, field.name) for field in dataclasses.fields(model)}


def _stored_name(field: dataclasses.Field) -> str:
    """MATLAB allows no name that begins with an underscore."""
    return field.name.lstrip("_")
