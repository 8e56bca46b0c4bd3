"""Groups assignments into stages, within which none needs another.

SQL must, as a SELECT cannot use its own columns. In C it lets the processor overlap the columns.
"""

from __future__ import annotations

from typing import NamedTuple

from socpkern.export._printing import Assignment, Text


class Stage(NamedTuple):
    """Assignments that need only earlier stages."""

    kept: list[str]  # the earlier variables that are needed later
    assignments: list[Assignment]


def in_stages(assignments: list[Assignment], results: list[Text], batch: int) -> list[Stage]:
    """Put each assignment in the first stage that it can, finishing one batch before the next."""
    made: dict[str, int] = {}
    last_use: dict[str, int] = {}
    stages: list[Stage] = []
    first = 0
    for i, assignment in enumerate(assignments):
        if i % batch == 0:
            first = len(stages)
        stage = max([first, *(made[name] + 1 for name in assignment.text.needs)])
        if stage == len(stages):
            stages.append(Stage([], []))
        stages[stage].assignments.append(assignment)
        made[assignment.name] = stage
        for name in assignment.text.needs:
            last_use[name] = max(last_use.get(name, 0), stage)
    for result in results:
        last_use.update(dict.fromkeys(result.needs, len(stages)))
    for name, stage in made.items():
        for later in stages[stage + 1 : last_use.get(name, 0)]:
            later.kept.append(name)
    return stages
