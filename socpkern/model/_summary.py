"""A fitted model in words."""

import math

import numpy as np

from socpkern.model._model import Model
from socpkern.model._terms import importances_of, inputs_of, names_of, term_values


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def summarise(model: Model, title: str) -> Summary:
    """Return the terms in order of importance, the shapes and the certificate."""
    units, importances, names = model.units, importances_of(model), names_of(model)
    rows = [("term", "df", "importance", "shapes")]
    decade = math.floor(math.log10(max(importances, default=0.0) or 1.0))
    style = f",.{max(2 - decade, 0)}f" if -4 < decade < 8 else ".2e"
    for t in np.argsort(np.negative(importances), kind="stable").tolist():
        inputs = inputs_of(model)[t]
        bound = [
            type(s).__name__
            for s in model.shapes
            if len(inputs) == 1 or len(names) == 1
            if set(inputs) & set(s.inputs(units))
        ]
        freedom = "" if model.freedom is None else f"{model.freedom[t]:.1f}"
        size = f"{importances[t]:{style}}"
        rows.append((names[t], freedom, size, ", ".join(dict.fromkeys(bound))))
    width = max(len(row[0]) for row in rows)
    scale = units.link.scale and f", in {units.link.scale}"
    lines = [
        f"{title} of {units.target or 'y'}",
        "",
        *(
            f"{name:<{width}}  {df:>5}  {size:>10}  {shapes}".rstrip()
            for name, df, size, shapes in rows
        ),
        "",
        f"Importance is a term's deviation over the training rows{scale}.",
        "",
        *_special_effects(model),
        *(f"{'' if i else 'shapes':<12} {shape!r}" for i, shape in enumerate(model.shapes)),
        repr(model.solution.report),
    ]
    return Summary("\n".join(lines))


def _special_effects(model: Model) -> list[str]:
    """Return a line for each extra state of the columns with special values: its own term."""
    units, rows = model.units, [("special value", "effect")]
    for t, (j, *others) in enumerate(inputs_of(model)):
        if units.columns[j].special_values and not others:
            extras = units.columns[j].extras
            points = np.tile(units.domain.lower, (len(extras), 1))
            points[:, j] = list(extras.values())
            effects = term_values(model, points, range(t, t + 1))[:, 0, units.n_curves // 2]
            rows += [
                (f"{units.name(j)} = {name}", f"{effect:+.3g}")
                for name, effect in zip(extras, effects, strict=True)
            ]
    width = max(len(name) for name, _ in rows)
    return [*(f"{name:<{width}}  {effect:>10}" for name, effect in rows), ""] if rows[1:] else []
