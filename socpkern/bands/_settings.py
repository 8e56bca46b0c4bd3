"""The constants of intervals and tests."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Undersmoothing:
    """How the ridge of a band is found. At the best ridge, the bias is as large as the noise."""

    share: float = 1 / 3  # of the fit's ridge, at most
    plausible: float = 3.84  # in −2 log of the marginal likelihood: the ridge's own 95% interval
    flags: float = 0.03  # of that ridge for a column of two values, which cannot be smooth
    further: float = 0.07  # a simultaneous band holds at this share too, as any one bias spoils it
    step: float = 3.0  # between the ridges that are tried
    least: float = 1e-11  # below it, rounding in the Gram matrix outweighs the ridge
    smoothest: float = 30.0  # above it, a curve is all but constant


@dataclass(frozen=True)
class GramSampling:
    """How many of a large table's points a Gram matrix takes. The estimate itself takes all."""

    points_per_feature: int = 20  # standard errors are then too large by a few per cent at most
    points: tuple[int, int] = (20_000, 100_000)  # the range of that number
    accuracy: float = 0.05  # of conjugate gradients, in squared standard errors over all directions
    most_steps: int = 50  # of them; about five do


@dataclass(frozen=True)
class ErrorSettings:
    """How standard errors and critical values are estimated."""

    prior_share: float = 0.5  # of the prior's variance is added, for the bias that is left
    change_share: float = 1.25  # for a change along one spline, which its chosen bandwidth flattens
    column_share: float = 0.2  # the same for a table's numbers, whose prior is rougher than most
    chosen: float = 1.0  # degrees of freedom that go to the choice of the kernel and the ridge
    least_residual: float = 3.0  # degrees of freedom kept for the noise, or half of the rows
    leverage_rate: float = 4.0  # so a row of a level with four rows has at least the mean variance
    exact_leverages: float = 1e9  # multiplications up to which leverages are exact
    leverage_probes: int = 16  # random rows that estimate them otherwise, as they only steer
    exact_width: int = 600  # features up to which the root of the covariance is exact
    probes: int = 192  # random rows of a wider one, for standard errors good to 5%
    draws: int = 2000  # of the largest standardised error, for a simultaneous band
    judged_rows: int = 4000  # at most, on which that error is taken
    chunk: int = 2000  # points at a time: so few are a plain matrix, which suits many products


@dataclass(frozen=True)
class JackknifeSettings:
    """How groups are left out, and up to what size. A larger table gets a sketch of their sums."""

    most_features: int = 1500  # up to which every system is a dense matrix
    most_products: float = 1e10  # features² × cells
    most_entries: float = 3e7  # features × the cells of one group, which are in memory together
    least_leverage: float = 0.01  # of a whole group; below it, leaving out changes nothing
    most_leverage: float = 0.9  # along one axis; beyond it, a group decides that axis alone
    least_freedom: float = 0.1  # beside the mean, for a design effect that is not about the mean
    most_parts: float = 3.0  # that share the groups' degrees of freedom; leverage covers the rest
    least_effect: float = 0.01  # of that design effect; balanced groups make it small


@dataclass(frozen=True)
class TermTestSettings:
    """How a term's size is measured."""

    points: int = 2000  # at most, over which its variance is taken
    most_features: int = 300  # of a term whose principal components are weighed; else it is levels
    selection: float = 0.15  # more variance, as the same rows have chosen how smooth a term is
    rounding: float = 1e-12  # of the largest variance: a component that centring has removed


@dataclass(frozen=True)
class ShapingSettings:
    """How a limit is replaced by the nearest monotone function."""

    steps_per_piece: int = 8  # of the grid along one input
    least_steps: int = 400  # of that grid, so that its corners do not show
    least_error: float = 1e-6  # of the largest on that grid: at an equality the error is zero
    least_points: int = 1000  # of the training rows, at which a limit of several inputs is fitted
    points_per_feature: int = 3  # more of them; a limit has no noise, so few will do
    most_points: int = 15_000  # as further features are those of levels
    points_per_level: int = 2  # are taken besides, so that crossed levels can be told apart
    uniform_share: float = 0.25  # of the shuffled entries are uniform, to reach sparse tails
    most_weight: float = 100.0  # times the median, lest the points near an equality have it all
    ridge_share: float = 1 / 30  # of the band's ridge, so that the limit is not smoothed twice
    accuracy: float = 2e-3  # of the errors' variance: the optimality gap of that fit
    least_gap: float = 1e-5  # relative; the solvers seldom prove less


UNDERSMOOTHING = Undersmoothing()
GRAMS = GramSampling()
ERRORS = ErrorSettings()
JACKKNIFE = JackknifeSettings()
TESTS = TermTestSettings()
SHAPING = ShapingSettings()
