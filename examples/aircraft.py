"""A corridor for take-offs: five increasing quantiles of altitude (the paper's figure 2).

Usage: python examples/aircraft.py [FILE]. The file is a CSV with a header, seconds since take-off
and altitude in hundreds of feet. Without one, the climbs are simulated.
"""

import sys

import numpy as np

from socpkern import Gaussian, Increasing, JointQuantileRegressor


def simulated_climbs(count):
    rng, seconds = np.random.default_rng(0), np.arange(0.0, 204.0, 4.0)
    rates = rng.lognormal(-0.7, 0.25, (count, 1)) * np.ones_like(seconds)
    level_off = np.abs(seconds - rng.normal(80, 15, (count, 1))) < rng.uniform(0, 25, (count, 1))
    altitudes = rng.normal(7, 2, (count, 1)) + np.cumsum(4 * rates * ~level_off, axis=1)
    return np.tile(seconds, count), altitudes.round().ravel()


def main(path="aircraft.png", source=None, flights=300):
    if source is None:
        seconds, altitude = simulated_climbs(flights)
    else:
        seconds, altitude = np.loadtxt(source, delimiter=",", skiprows=1, unpack=True)
    kernel = Gaussian(12.0 / seconds.std())  # 12 seconds, in standardised units
    model = JointQuantileRegressor(constraints=[Increasing()], kernel=kernel, lambda_f=1e-7)
    model.fit(seconds, altitude)
    print(model.report_)
    print(f"summed pinball loss {-5 * model.score(seconds, altitude):.4f}")

    ax = model.plot()
    title = "Simulated climbs" if source is None else "Take-offs"
    ax.set(xlabel="seconds", ylabel="altitude (100 ft)", title=f"{title}: {len(seconds):,} points")
    ax.figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(source=sys.argv[1] if len(sys.argv) > 1 else None)
