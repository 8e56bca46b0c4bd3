"""The constants of the search. Natural units are those of `Statement.unit` and `cost_unit`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GapShares:
    """What each cause may cost, as a share of the allowed gap. They seldom all use it up."""

    solver: float = 0.03  # stopping the interior-point method early
    rank: float = 0.25  # truncating the basis
    buffers: float = 0.8  # tightening the rows; their price is an overestimate
    products: float = 0.55  # the same for product coverings, whose price is accurate
    cushion: float = 0.1  # ending constraint generation early
    unpolished: float = 0.02  # leaving the solver's dual residual in the lower bound
    bound: float = 0.1  # a shortcut in the lower bound
    retry: float = 0.6  # the aim after a round has missed, so as not to miss again
    raised_rank: float = 0.05  # the aim of a raised rank, as each change of basis is dear


@dataclass(frozen=True)
class Tolerances:
    """How accurately programs are solved, in natural units."""

    fixed: float = 1e-8  # at most, on a given covering, whose optimum users compare with others'
    automatic_rank: float = 1e-6  # the same in an automatic basis, whose truncation costs more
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
    widest_buffer: float = 5.0  # times the root of its allowed cost: prices miss what grows so
    hopeless_price: float = 2.0  # in allowed gaps: buffers cost at least about half their price
    explained_gap: float = 1.1  # times that price: the rest is of second order, as is the gain
    largest_price: float = (
        0.03  # of the objective: a larger one says too little about the relaxation
    )
    deepest_cut: float = 1 / 16  # of the buffers in one round, as their prices hold only nearby


@dataclass(frozen=True)
class FineStart:
    """A first covering so fine that one tightened solve mostly closes the gap, in one input."""

    eta: float = 0.2  # over sup ‖Φ‖ and the target gap; a smaller one seldom saves a solve
    least_cells: int = 24  # for the sag of the rows, which falls more slowly than η
    most_cells: int = 100  # beyond which a relaxation and local splits take less time


@dataclass(frozen=True)
class WorkingSetSettings:
    """Which of a listed covering's rows a program starts with."""

    rows_per_column: int = 3  # of a block, in a spread of its rows
    least_rows: int = 200  # in that spread
    saving: int = 5  # the least factor on the rows that pays for a spread's several solves
    close: float = 0.05  # in natural units: rows with less slack at a guess are kept
    depths: float = 2.0  # and so are those within this multiple of the worst miss
    thinning: int = 16  # of the other rows, one in so many keeps the answer from straying
    screened_work: float = 3e6  # in `gram_cost`: with less, choosing rows costs more than it saves
    screened_share: float = (
        0.2  # of all rows: the least saving that outweighs a second solve's risk
    )
    exchanges: int = 8  # after which all rows are taken


@dataclass(frozen=True)
class BoundBlocks:
    """The blocks of samples in which a lower bound takes exact norms, when all are too many."""

    flops_per_value: int = 16  # a block has rank² over this: it then takes as long as its features
    least: int = 256  # below which a higher rank is the cheaper way to a good bound
    most: int = 8192  # beyond which the samples' noise hardly counts in the bound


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


@dataclass(frozen=True)
class ProductSettings:
    """When a product covering is used, how fine it is, and how its rows are generated."""

    least_inputs: int = 3  # in fewer, cells that are split only where the shape binds are faster
    small_span: float = (
        50.0  # centres that span a box on which, in so many inputs, cells come first
    )
    rows_per_point: int = (
        500  # of max_points: scanning so many rows costs about as much as one held
    )
    bytes_per_row: int = 40  # the tensor of coefficients, and the work of finding its minima
    first_rows: int = 400_000  # a scan of these takes less time than a solve
    first_cost: float = 1e-3  # aimed at by the first axes, at typical prices
    useful_eta: float = 0.1  # over ‖Φ‖: with more, the rows are little better than norms alone
    typical_curvature: float = 0.015  # the price of variance over that of η, on public tables
    least_curvature: float = 0.1  # the share of that which an input has whatever the multipliers
    least_gain: float = 0.8  # new axes must cut the cost to this share, as all is solved again
    centres_per_bandwidth: float = 0.75  # at which bells add up to a ramp without ripples
    hopeless_span: float = 1.5  # times max_rank: with more centres needed, the fit is a constant
    rank_power: float = 6.0  # the rank's part of the gap falls about like rank to minus this
    least_growth: float = 1.3  # of a raised rank, so that it pays for solving again
    first_tol: float = 1e-2  # of the first generation's solve
    tol_per_deficit: float = 20.0  # of later ones, over what the last violated rows should cost
    exploring: int = 3  # generations that show where the shapes bind
    passing_rank_loss: float = 4.0  # in allowed gaps: so much may vanish once all rows hold
    mended_rank_loss: float = 30.0  # in allowed gaps: one raise of the rank is trusted with so much
    widest_gap: float = (
        0.02  # aimed at when the rank keeps the gap open; the fit itself still gains
    )
    scan_error: float = 0.03  # of the cushion, that a scan in fewer dimensions may err by
    loose_scan_error: float = 0.003  # or this share of the tolerance of a loose solve
    first_held: int = 100  # rows at the least; a product needs room for twice as many
    line_points: int = 20  # on a line, so that a slope at them bounds the rise between its ends
    new_rows: int = 150  # of one product in one generation
    kept_rows: int = 200  # beyond these, slack rows are dropped,
    kept_share: float = 0.5  # or beyond this share of the unknowns, if that is more
    largest_cushion: float = 1e-4  # over ‖Φ‖: a larger one saves next to no generations
    cushion_cut: float = 0.05  # the factor on a cushion that has left a program infeasible
    patience: int = 16  # generations after which the cushion doubles in each, so that they end
    generations: int = 40  # a safeguard: by then the cushion has outgrown every violation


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
