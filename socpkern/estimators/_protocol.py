"""What scikit-learn expects of an estimator, without importing it."""

import copy
import functools
import inspect
import sys
from dataclasses import fields, is_dataclass, replace
from typing import Any, ClassVar, Self

from socpkern._errors import NotFittedError
from socpkern.kernels._radial import Gaussian


class Parameters:
    """Parameters are the constructor's arguments, stored untouched and checked only by `fit`."""

    _routed: ClassVar[dict[str, tuple[str, ...]]] = {  # the metadata that each method takes
        "fit": ("sample_weight", "groups", "offset"),
        "score": ("sample_weight", "offset"),
        "predict": ("offset",),
        "predict_proba": ("offset",),
        "decision_function": ("offset",),
    }

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return {
            name: parameter.default for name, parameter in inspect.signature(cls).parameters.items()
        }

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters; with `deep`, also the kernel's, as ``kernel__bandwidth``."""
        parameters = {name: getattr(self, name) for name in self._defaults()}
        kernel = parameters["kernel"]
        if deep and is_dataclass(kernel):
            names = [field.name for field in fields(kernel) if not field.name.startswith("_")]
            parameters |= {f"kernel__{name}": getattr(kernel, name) for name in names}
        return parameters

    def set_params(self, **parameters: Any) -> Self:
        """Set parameters, and return the estimator. A fitted model stays until the next `fit`."""
        updated = self.get_params(deep=False)
        for key in sorted(parameters):  # "kernel" before "kernel__..."
            name, *path = key.split("__")
            if name not in updated or (path and name != "kernel"):
                raise ValueError(f"{type(self).__name__} has no parameter {key!r}")
            value = parameters[key]
            updated[name] = _replaced(updated[name] or Gaussian(), path, value) if path else value
        vars(self).update(updated)
        return self

    def __repr__(self) -> str:
        changed = [
            f"{name}={getattr(self, name)!r}"
            for name, default in self._defaults().items()
            if repr(getattr(self, name)) != repr(default)
        ]
        line = f"{type(self).__name__}({', '.join(changed)})"
        if len(line) <= 80:
            return line
        return f"{type(self).__name__}(\n" + "".join(f"    {text},\n" for text in changed) + ")"

    def get_metadata_routing(self) -> Any:
        """Tell scikit-learn's metadata routing what each method takes."""
        from sklearn.utils.metadata_routing import MetadataRequest

        if (given := vars(self).get("_metadata_request")) is not None:
            return copy.deepcopy(given)
        request = MetadataRequest(owner=type(self).__name__)
        for method, names in self._routed.items():
            for name in names if hasattr(self, method) else ():
                getattr(request, method).add_request(param=name, alias=None)
        return request

    def set_fit_request(self, **requests: bool | str | None) -> Self:
        """Say whether routing passes `sample_weight`, `groups` and `offset`, or under what name."""
        return self._request("fit", requests)

    def set_score_request(self, **requests: bool | str | None) -> Self:
        """Say whether routing passes `sample_weight` and `offset`, or under what name."""
        return self._request("score", requests)

    def set_predict_request(self, **requests: bool | str | None) -> Self:
        """Say whether routing passes `offset` to `predict`, or under what name."""
        return self._request("predict", requests)

    def _request(self, method: str, requests: dict[str, bool | str | None]) -> Self:
        routing, known = self.get_metadata_routing(), self._routed.get(method, ())
        for name, alias in requests.items():
            if name not in known:
                raise TypeError(f"{method} takes no metadata {name!r}, only {known}")
            getattr(routing, method).add_request(param=name, alias=alias)
        vars(self)["_metadata_request"] = routing  # the name that scikit-learn's clone copies
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags("regressor", TargetTags(required=True), regressor_tags=RegressorTags())


def _replaced(kernel: Any, path: list[str], value: Any) -> Any:
    if not is_dataclass(kernel) or path[0] not in vars(kernel):
        raise ValueError(f"{kernel!r} has no parameter {path[0]!r}")
    outer: Any = kernel
    inner = _replaced(getattr(outer, path[0]), path[1:], value) if path[1:] else value
    return replace(outer, **{path[0]: inner})


def not_fitted(owner: str) -> NotFittedError:
    """Return the error, which is also scikit-learn's own when the program uses scikit-learn."""
    module = sys.modules.get("sklearn.exceptions")
    kind = NotFittedError if module is None else _joint_error(module.NotFittedError)
    return kind(f"this {owner} is not fitted yet: call fit first")


@functools.cache
def _joint_error(sklearn_error: type) -> type[NotFittedError]:
    members = {"__reduce__": lambda error: (NotFittedError, error.args)}
    return type("NotFittedError", (NotFittedError, sklearn_error), members)
