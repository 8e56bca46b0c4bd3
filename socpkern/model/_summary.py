"""A fitted model in words."""

import math
from typing import Any

import numpy as np

from socpkern.model._model import Model
from socpkern.model._terms import importances_of, inputs_of, names_of, term_values


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def term_columns(model: Model) -> dict[str, Any]:
    """Return what a model knows of its terms without the training rows, as columns."""
    terms, units = inputs_of(model), model.units

    def shapes_of(inputs: tuple[int, ...]) -> str:
        shapes = model.shapes if len(inputs) == 1 or len(terms) == 1 else ()
        names = (type(shape).__name__ for shape in shapes if set(inputs) & set(shape.inputs(units)))
        return ", ".join(dict.fromkeys(names))

    return {
        "term": names_of(model),
        "df": np.array(model.freedom or [math.nan] * len(terms)),
        "importance": np.array(importances_of(model)),
        "shapes": list(map(shapes_of, terms)),
    }


def summarise(model: Model, title: str, table: dict[str, Any]) -> Summary:
    """Return a table of the terms in order of importance, the shapes and the certificate."""
    units, chances = model.units, table.get("p_value")
    decade = math.floor(math.log10(max(table["importance"], default=0.0) or 1.0))
    style = f",.{max(2 - decade, 0)}f" if -4 < decade < 8 else ".2e"
    width = max(map(len, ["term", *table["term"]]))

    def line(term: str, freedom: str, importance: str, chance: str, shapes: str) -> str:
        tested = "" if chances is None else f"{chance:>7}  "
        return f"{term:<{width}}  {freedom:>5}  {importance:>10}  {tested}{shapes}".rstrip()

    lines = [
        f"{title} of {units.target or 'y'}",
        "",
        line("term", "df", "importance", "p-value", "shapes"),
    ]
    for t in np.argsort(-table["importance"], kind="stable").tolist():
        freedom = "" if math.isnan(table["df"][t]) else f"{table['df'][t]:.1f}"
        chance = "" if chances is None else _p_value(chances[t])
        size = f"{table['importance'][t]:{style}}"
        lines.append(line(table["term"][t], freedom, size, chance, table["shapes"][t]))
    scale = units.link.scale and f", in {units.link.scale}"
    lines += ["", f"Importance is a term's deviation over the training rows{scale}."]
    if chances is not None and np.isnan(chances).any():
        lines.append("A pair that was chosen on these rows has no p-value.")
    lines += [
        "",
        *_special_effects(model),
        *(f"{'' if i else 'shapes':<12} {shape!r}" for i, shape in enumerate(model.shapes)),
        repr(model.solution.report),
    ]
    return Summary("\n".join(lines))


def _p_value(chance: float) -> str:
    if math.isnan(chance):
        return "-"
    return "<0.001" if chance < 0.001 else f"{chance:.3f}"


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
