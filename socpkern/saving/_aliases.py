"""What the pickles of earlier versions need: the old names of modules, classes and attributes."""

import sys
import types
from typing import Any

from socpkern.check import _verify
from socpkern.kernels import _additive
from socpkern.kernels.splines import _cubics, _expansion, _factors, _spline, _table
from socpkern.model import _equalities, _model, _shapes, _units
from socpkern.problem import _report
from socpkern.problem._functions import KernelExpansion
from socpkern.solve import _problem, _solution


def _set_old_state(instance: object, state: dict[str, Any]) -> None:
    names = {"frame": "units"}
    vars(instance).update({names.get(key, key.lstrip("_")): value for key, value in state.items()})


def install() -> None:
    """Make the old modules importable, and let the classes in them take their old attributes."""
    moved = {
        "estimators._frame": {"Frame": _units.UserUnits},
        "estimators._model": vars(_model),
        "estimators._shapes": vars(_shapes) | vars(_equalities),
        "estimators._tuning": vars(_model),
        "kernels._composite": vars(_additive),
        "problem._problem": vars(_problem),
        "problem._solution": vars(_solution),
        "problem._verify": vars(_verify),
        "prove._verify": vars(_verify),
        "solve._report": vars(_report),
        "splines._cubics": vars(_cubics),
        "splines._expansion": vars(_expansion),
        "splines._factors": vars(_factors),
        "splines._spline": vars(_spline),
        "splines._table": vars(_table),
    }
    for old, members in moved.items():
        alias = sys.modules[f"socpkern.{old}"] = types.ModuleType(f"socpkern.{old}")
        vars(alias).update(
            {key: member for key, member in members.items() if isinstance(member, type)}
        )
    for kind in (_model.Model, _problem.Problem, _solution.Solution, KernelExpansion):
        kind.__setstate__ = _set_old_state  # type: ignore[union-attr]
