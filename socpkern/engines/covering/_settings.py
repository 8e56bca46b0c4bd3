"""The constants of the search.

Natural units are those of `Statement.unit` and `Statement.cost_unit`. The allowed gap is the target
gap in units of the objective. A price is a cost in objective, estimated from multipliers.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class GapShares:
    """What each cause may cost, as a share of the allowed gap. They seldom all use it up."""

    # Stopping the interior-point method early.
    solver: float = 0.03
    # Truncating the basis.
    rank: float = 0.25
    # The buffers of cells, whose price overestimates their cost.
    buffers: float = 0.8
    # The buffers of product coverings, whose price is accurate.
    products: float = 0.55
    # The cushion that ends constraint generation early.
    cushion: float = 0.1
    # Leaving the solver's dual residual in the lower bound.
    unpolished: float = 0.02
    # Bounding a norm in the lower bound, in place of computing it.
    bound: float = 0.1
    # The whole gap that a round aims at after a miss, so as not to miss again.
    retry: float = 0.6
    # Truncating the basis, once the rank is raised. It is small because each new basis is dear.
    raised_rank: float = 0.05


@dataclass(frozen=True)
class Tolerances:
    """How accurately programs are solved, in natural units."""

    # The loosest tolerance on a given covering, whose optimum users compare with other solvers'.
    fixed: float = 1e-8
    # The loosest on a given covering with an automatic basis, whose truncation costs more.
    automatic_rank: float = 1e-6
    # The loosest tolerance where the engine chose the covering.
    adaptive: float = 1e-4
    # The loosest tolerance of a relaxation, whose lower bound holds at any accuracy.
    relaxed: float = 1e-3
    # How far a solution may miss a row: so little that the final check passes without a repair.
    feasibility: float = 1e-9
    # A relaxation's rows are loosened by this share of its tolerance, to give them an interior.
    leeway: float = 0.1
    # The margin against rounding on rows that a free bias lifts at next to no cost.
    bias_margin: float = 2e-8


@dataclass(frozen=True)
class RoundLimits:
    """How far one round goes, and how many there are."""

    # A safeguard on the number of rounds. A search that makes no progress is ended sooner.
    rounds: int = 16
    # How often a program is solved again with wider margins, after the final check has failed.
    repairs: int = 3
    # A repair adds this multiple of the miss to the margin, and multiplies the sum by it again.
    repair_growth: float = 2.0
    # The factor by which the points may grow before the relaxation is solved again.
    growth: int = 3
    # Up to this many points a covering is so cheap that it is refined in one stage.
    first_stage: int = 1000
    # A buffer is at most this multiple of the square root of its allowed cost. Its cost has a
    # quadratic part, which the price leaves out.
    widest_buffer: float = 5.0
    # Buffers cost at least about half their price. So if that is above this many allowed gaps, no
    # relaxation can close the gap.
    hopeless_price: float = 2.0
    # A gap below this multiple of the buffers' price is one that a relaxation would hardly narrow.
    explained_gap: float = 1.1
    # A price above this share of the objective is too inexact to predict the relaxation's bound.
    largest_price: float = 0.03
    # One round cuts the buffers to no less than this share, as their prices hold only nearby.
    deepest_cut: float = 1 / 16


@dataclass(frozen=True)
class FineStart:
    """A first covering so fine that one tightened solve mostly closes the gap, in one input."""

    # Its η, over sup ‖Φ‖ and over the target gap.
    eta: float = 0.2
    # It has at least this many cells, as a row's distance below the curve falls more slowly than η.
    least_cells: int = 24
    # If it needs more cells than this, a relaxation and local splits take less time.
    most_cells: int = 100


@dataclass(frozen=True)
class WorkingSetSettings:
    """Which rows of a covering by cells or balls a program starts with."""

    # An even spread of a block's rows has this many for each column, and at least `least_rows`.
    rows_per_column: int = 3
    least_rows: int = 200
    # A spread takes several solves, so it must cut the program's rows by this factor.
    saving: int = 5
    # A warm start keeps the rows whose slack is below this, in natural units.
    close: float = 0.05
    # A warm start also keeps the rows whose slack is below this multiple of its worst violation.
    depths: float = 2.0
    # A warm start also keeps one in this many of all rows, so that the answer cannot stray far.
    thinning: int = 16
    # Below this `gram_cost`, choosing rows from a warm start costs more than it saves.
    screened_work: float = 3e6
    # A warm start must leave out this share of all rows, to outweigh the risk of a second solve.
    screened_share: float = 0.2
    # After this many solves with violated rows, all rows are taken.
    exchanges: int = 8


@dataclass(frozen=True)
class BoundBlocks:
    """The blocks of samples in which a lower bound takes exact norms, when all are too many."""

    # A block has rank² over this many samples. Its norm then takes as long as its features.
    flops_per_value: int = 16
    # If blocks would be smaller than this, a higher rank is the cheaper way to a good bound.
    least: int = 256
    # In blocks of this size the samples' noise hardly counts in the bound any more.
    most: int = 8192


@dataclass(frozen=True)
class RankSettings:
    """How an automatic basis grows. Truncation costs at most about rank_tol / λ_f of objective."""

    # The highest rank that a basis starts with. Up to it a solve is cheap.
    first: int = 256
    # Each term of the kernel may have at least this rank.
    per_term: int = 16
    # The first rank_tol is this multiple of λ_f · gap_tol, as the bound on its cost is loose.
    tol_factor: float = 200.0
    # The range of the first rank_tol.
    tol_range: tuple[float, float] = (1e-11, 1e-3)
    # The least rank_tol. Below it, rounding hides the residuals.
    finest_tol: float = 1e-13
    # Stands in for a λ_f of zero when the first rank_tol is chosen.
    typical_ridge: float = 1e-4
    # The range of the factor by which one raise of the rank lowers rank_tol.
    step_range: tuple[float, float] = (1e-3, 0.1)
    # The factor on rank_tol when the relaxation has no solution in the basis.
    leap: float = 1e-4
    # New rows may have residuals of this multiple of rank_tol before the basis is extended, as
    # that means computing all features again.
    reuse: float = 16.0
    # Memory is kept for this multiple of the rank, as new rows bring new pivots.
    headroom: float = 1.5
    # Truncation costs less with more samples. In three or more inputs, the first rank_tol grows in
    # proportion to the samples beyond this many.
    few_samples: int = 40


@dataclass(frozen=True)
class ProductSettings:
    """When a product covering is used, how fine it is, and how its rows are generated."""

    # In fewer inputs than this, cells that are split only where the shape binds are faster.
    least_inputs: int = 3
    # In `least_inputs` inputs, cells are tried first on a box whose spanning rank is at most this.
    small_span: float = 50.0
    # A box whose spanning rank is above this multiple of max_rank gets no product: the fit would be
    # a constant.
    hopeless_span: float = 1.5
    # Gaussians at this density add up to a ramp without ripples. It gives a box's spanning rank.
    centres_per_bandwidth: float = 0.75
    # Scanning this many rows costs about as much as holding one: they count as one of max_points.
    rows_per_point: int = 500
    # The memory for one row: its entry in the tensor, and the work of finding the minima.
    bytes_per_row: int = 40

    # The first axes have at most this many rows if possible. Their scan is faster than a solve.
    first_rows: int = 400_000
    # The cost that the first axes aim at, at typical prices.
    first_cost: float = 1e-3
    # With η above this share of ‖Φ‖, the rows are little better than a proof by norms alone.
    useful_eta: float = 0.1
    # The typical price of the knots' variance, over the price of η.
    typical_curvature: float = 0.015
    # Each input's variance has at least this share of its typical price, whatever the multipliers.
    least_curvature: float = 0.1
    # New axes must cut the cost to this share, as all rows are then generated again.
    least_gain: float = 0.8
    # The widest gap that the axes and the cushion aim at, when the rank keeps the gap open.
    widest_gap: float = 0.02

    # The rank's part of the gap falls about like the rank to minus this power.
    rank_power: float = 6.0
    # A raise multiplies the rank by at least this, so that it pays for solving again.
    least_growth: float = 1.3
    # This many generations show where the shapes bind.
    exploring: int = 3
    # While exploring, the rank may cost this many allowed gaps: that may vanish once all rows hold.
    passing_rank_loss: float = 4.0
    # If the rank costs fewer allowed gaps than this, one raise is trusted to mend it.
    mended_rank_loss: float = 30.0

    # The tolerance of the first generation's solve.
    first_tol: float = 1e-2
    # A later solve's tolerance is this multiple of what the last violated rows should cost.
    tol_per_deficit: float = 20.0
    # A scan may err by this share of the cushion.
    scan_error: float = 0.03
    # A scan after a loose solve may also err by this share of that solve's tolerance.
    loose_scan_error: float = 0.003
    # The least number of rows held at first. A product needs max_points to allow twice as many.
    first_held: int = 100
    # A relaxation has at least this many points on each line through a landmark, so that a slope
    # at them bounds the rise between the line's ends.
    line_points: int = 20
    # The most rows that one product gains in one generation.
    new_rows: int = 150
    # Slack rows are dropped beyond this many, or `kept_share` of the unknowns if that is more.
    kept_rows: int = 200
    kept_share: float = 0.5
    # The largest cushion, over ‖Φ‖. A larger one saves next to no generations.
    largest_cushion: float = 1e-4
    # The factor on a cushion that has left a program infeasible.
    cushion_cut: float = 0.05
    # After this many generations, solves are accurate and the cushion doubles, so that they end.
    patience: int = 16
    # A safeguard on the generations. By then the cushion has outgrown every violation.
    generations: int = 40


SHARES = GapShares()
TOLERANCES = Tolerances()
LIMITS = RoundLimits()
FINE = FineStart()
WORKING = WorkingSetSettings()
BLOCKS = BoundBlocks()
RANK = RankSettings()
PRODUCTS = ProductSettings()


def within(value: float, least: float, most: float) -> float:
    """Return the value, clipped to a range."""
    return min(max(value, least), most)
