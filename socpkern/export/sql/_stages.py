"""A SELECT cannot use its own columns, so assignments are grouped into a chain of them."""

from __future__ import annotations

from typing import NamedTuple

from socpkern.export._printing import Assignment, Text

# So many assignments are finished before the next start. That keeps each SELECT well under the
# 1,664 columns of PostgreSQL and the 2,000 of SQLite.
BATCH = 800


class Stage(NamedTuple):
    """One SELECT."""

    kept: list[str]  # the earlier variables that are needed later
    assignments: list[Assignment]


def in_stages(assignments: list[Assignment], results: list[Text]) -> list[Stage]:
    """Put each assignment in the first stage of its batch that has all that it needs."""
    made: dict[str, int] = {}
    last_use: dict[str, int] = {}
    stages: list[Stage] = []
    first = 0
    for i, assignment in enumerate(assignments):
        if i % BATCH == 0:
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
