"""The constants of the search. Natural units are those of `Statement.unit` and `cost_unit`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GapShares:
    """What each cause may cost, as a share of the allowed gap. They seldom all use it up."""

    solver: float = 0.03  # stopping the interior-point method early
    rank: float = 0.25  # truncating the basis
    buffers: float = 0.8  # tightening the rows; their price is an overestimate
    bound: float = 0.1  # a shortcut in the lower bound
    retry: float = 0.6  # the aim after a round has missed, so as not to miss again
    raised_rank: float = 0.05  # the aim of a raised rank, as each change of basis is dear


@dataclass(frozen=True)
class Tolerances:
    """How accurately programs are solved, in natural units."""

    fixed: float = 1e-8  # at most, on a given covering, whose optimum users compare with others'
    adaptive: float = 1e-4  # at most, where the engine chose the covering
    relaxed: float = 1e-3  # at most, for a relaxation, whose bound holds at any accuracy
    feasibility: float = 1e-9  # of the rows, so that the final check passes without a repair
    leeway: float = 0.1  # times the tolerance: gives the rows of opposed shapes an interior
    bias_margin: float = 2e-8  # against rounding, on rows that a free bias lifts at next to no cost


@dataclass(frozen=True)
class RoundLimits:
    """How far one round goes, and how many there are."""

    rounds: int = 16  # a safeguard: a search that makes no progress is ended sooner
    repairs: int = 3  # solves with a wider margin, after the final check has failed
    repair_growth: float = 2.0  # a repair multiplies the miss, and then the margin, by this
    growth: int = 3  # of the points in one stage: a coarse relaxation misguides a finer covering
    first_stage: int = 1000  # points that are too cheap to need stages
    deepest_cut: float = 1 / 16  # of the buffers in one round, as their prices hold only nearby


@dataclass(frozen=True)
class RankSettings:
    """How an automatic basis grows. Truncation costs at most about rank_tol / λ_f of objective."""

    first: int = 256  # the most that it starts with; a solve is cheap up to here
    per_term: int = 16  # the least that a term of the kernel is given room for
    tol_factor: float = 200.0  # the first rank_tol over λ_f · gap_tol, as that bound is loose
    tol_range: tuple[float, float] = (1e-11, 1e-3)  # of the first rank_tol
    finest_tol: float = 1e-13  # below which rounding hides the residuals
    typical_ridge: float = 1e-4  # stands in for a λ_f of zero
    step_range: tuple[float, float] = (1e-3, 0.1)  # of the factor that lowers rank_tol
    leap: float = 1e-4  # that factor when the rows have no solution in the basis
    reuse: float = 16.0  # times rank_tol that new rows may miss, before all features are remade
    headroom: float = 1.5  # memory is kept for this multiple of the rank: new rows bring pivots
    few_samples: int = 40  # the cost falls like 1 / N, so from here a dear basis is made coarser


SHARES, TOLERANCES, LIMITS, RANK = GapShares(), Tolerances(), RoundLimits(), RankSettings()
