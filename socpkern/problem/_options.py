"""How a problem is to be solved, and the budgets that bind it."""

from dataclasses import dataclass

from socpkern._checks import non_negative, positive, store, whole
from socpkern.coverings._fixed import Covering

MAX_POINTS, MAX_RANK, MAX_MEMORY = 20_000, 1_500, 1.5e9


@dataclass(frozen=True)
class Options:
    """The checked keywords of `Problem.solve`."""

    covering: Covering | None = None
    gap_tol: float = 1e-3
    rank_tol: float | str = "auto"
    epsilon: float | str = "auto"
    max_points: int = MAX_POINTS
    max_rank: int = MAX_RANK
    max_memory: float = MAX_MEMORY
    verbose: int = 0

    def __post_init__(self) -> None:
        if self.covering is not None and not isinstance(self.covering, Covering):
            raise TypeError(
                f"covering must be None, VertexGrid, BallGrid or Balls, got {self.covering!r}"
            )
        for name in ("rank_tol", "epsilon"):
            if not is_auto(getattr(self, name), name):
                store(self, **{name: non_negative(getattr(self, name), name)})
        if isinstance(self.rank_tol, float) and self.rank_tol >= 1.0:
            raise ValueError(f"rank_tol must be below 1, got {self.rank_tol}")
        store(
            self,
            gap_tol=positive(self.gap_tol, "gap_tol"),
            max_points=whole(self.max_points, "max_points", 1),
            max_rank=whole(self.max_rank, "max_rank", 1),
            max_memory=positive(self.max_memory, "max_memory"),
            verbose=whole(
                int(self.verbose) if isinstance(self.verbose, bool) else self.verbose, "verbose", 0
            ),
        )


def is_auto(value: object, name: str) -> bool:
    """Say whether the value is "auto"; any other text is an error."""
    if isinstance(value, str) and value != "auto":
        raise ValueError(f'{name} must be a number or "auto", got {value!r}')
    return isinstance(value, str)
