"""The constants of intervals and tests."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Undersmoothing:
    """How the ridge of a band is found. At the best ridge, the bias is as large as the noise."""

    share: float = 1 / 3  # a band's ridge is at most this share of the fit's
    plausible: float = 3.84  # the rise in −2 log marginal likelihood that ends a 95% interval
    # A column of two values cannot be smooth, so it gets only this share of the band's ridge.
    flags: float = 1e-3
    # A simultaneous band must hold at this share of its ridge too, as any one bias spoils it.
    further: float = 0.07
    step: float = 3.0  # the ratio between neighbouring ridges that are tried
    least: float = 1e-11  # rounding in the Gram matrix would outweigh a smaller ridge
    smoothest: float = 30.0  # at a larger ridge, a curve is all but constant


@dataclass(frozen=True)
class GramSampling:
    """How many of a large table's points a Gram matrix takes. The estimate itself takes all."""

    points_per_feature: int = 20  # standard errors are then too large by a few per cent at most
    points: tuple[int, int] = (20_000, 100_000)  # the least and the most points in all
    # Conjugate gradients stop at this error, in squared standard errors summed over all directions.
    accuracy: float = 0.05
    most_steps: int = 50  # the limit on steps of conjugate gradients; about five do


@dataclass(frozen=True)
class ErrorSettings:
    """How standard errors and critical values are estimated."""

    # A share of the prior's variance is added for the bias that is left. That is `prior_share` in
    # general. It is `change_share` for a change along one spline, which its chosen bandwidth
    # flattens, and `column_share` for a table's numbers, whose prior is rougher than most truths.
    prior_share: float = 0.5
    change_share: float = 1.25
    column_share: float = 0.2
    chosen: float = 1.0  # degrees of freedom that go to the choice of the kernel and the ridge
    least_residual: float = 3.0  # degrees of freedom kept for the noise, or half of the rows
    # A row's variance is doubted in this proportion to its excess leverage. So a row of a level
    # with four rows has at least the mean variance.
    leverage_rate: float = 4.0
    exact_leverages: float = 1e9  # leverages are exact up to this many multiplications
    leverage_probes: int = 16  # few random rows suffice for leverages, which only steer
    exact_width: int = 600  # the covariance's root is exact up to this many features
    probes: int = 192  # the random rows of a wider root, for standard errors good to 5%
    draws: int = 2000  # a simultaneous band draws the largest standardised error this often
    judged_rows: int = 4000  # the most rows over which the largest error is taken
    chunk: int = 2000  # points at a time: so few are a plain matrix, which suits many products


@dataclass(frozen=True)
class JackknifeSettings:
    """How groups are left out, and up to what size. A larger table gets a sketch of their sums."""

    most_features: int = 1500  # up to this many features, every system is a dense matrix
    most_products: float = 1e10  # the limit on features² × cells
    most_entries: float = 3e7  # the limit on features × one group's cells, all held at once
    least_leverage: float = 0.01  # leaving out a group of less leverage changes nothing
    most_leverage: float = 0.9  # a group with more leverage along an axis decides it alone
    # The design effect leaves out the mean if the fit has this many degrees of freedom beside it.
    least_freedom: float = 0.1
    # At most this many parts of a curve share the groups' degrees of freedom. Leverage covers more.
    most_parts: float = 3.0
    least_effect: float = 0.01  # the least design effect; balanced groups make it small


@dataclass(frozen=True)
class TermTestSettings:
    """How a term's size is measured."""

    points: int = 2000  # the most points over which a term's variance is taken
    # A term is tested by its principal components up to this many features. A wider one has levels.
    most_features: int = 300
    selection: float = 0.15  # more variance, as the same rows have chosen how smooth a term is
    rounding: float = 1e-12  # centring has removed a component below this share of the largest


@dataclass(frozen=True)
class ShapingSettings:
    """How a limit is replaced by the nearest monotone function."""

    # With one input, a limit is held on a grid that is fine enough for its corners not to show.
    steps_per_piece: int = 8
    least_steps: int = 400
    # A standard error counts as at least this share of the largest: at an equality it is zero.
    least_error: float = 1e-6
    # With several inputs, a limit is fitted at least_points + points_per_feature · features of the
    # training rows. It has no noise, so few will do. Beyond `most_points`, features are levels.
    least_points: int = 1000
    points_per_feature: int = 3
    most_points: int = 15_000
    points_per_level: int = 2  # each level adds these rows, so that crossed levels are told apart
    uniform_share: float = 0.25  # this share of the shuffled entries is uniform, for sparse tails
    # A point has at most this multiple of the median weight, lest those near an equality have all.
    most_weight: float = 100.0
    # A limit's fit takes this share of the band's ridge, so that it is not smoothed twice.
    ridge_share: float = 1 / 30
    accuracy: float = 2e-3  # the optimality gap of a limit's fit, as a share of its variance
    least_gap: float = 1e-5  # the solvers seldom prove a smaller relative gap


UNDERSMOOTHING = Undersmoothing()
GRAMS = GramSampling()
ERRORS = ErrorSettings()
JACKKNIFE = JackknifeSettings()
TESTS = TermTestSettings()
SHAPING = ShapingSettings()
