"""A density: a least-squares fit to a histogram that is non-negative and integrates to one."""

import numpy as np
from matplotlib import pyplot

from socpkern import Box, Gaussian, Integral, NonNegative, ShapeConstrainedRidge


def main(path="density.png", size=400):
    rng, grid = np.random.default_rng(0), np.linspace(-4, 5, 2001)
    draws = np.where(rng.random(size) < 0.4, rng.normal(-1.5, 0.3, size), rng.normal(2, 0.7, size))
    figure, ax = pyplot.subplots(layout="constrained")
    heights, edges, _ = ax.hist(draws, 60, range=(-4, 5), density=True, color="0.87")
    ax.axhline(0, color="0.3", linewidth=0.8)
    for label, shapes in (("unconstrained", []), ("a density", [NonNegative(), Integral(1.0)])):
        model = ShapeConstrainedRidge(
            shapes, kernel=Gaussian(0.25), lambda_f=1e-4, fit_intercept=False, domain=Box(-4, 5)
        )
        values = model.fit((edges[1:] + edges[:-1]) / 2, heights).predict(grid)
        mass = (values[1:] + values[:-1]) @ np.diff(grid) / 2
        ax.plot(grid, values, label=f"{label}: minimum {values.min():.1e}, integral {mass:.4f}")
    ax.set(xlabel="x", ylabel="density")
    ax.margins(y=0.2)
    ax.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
