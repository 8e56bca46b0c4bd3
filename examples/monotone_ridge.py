"""A noisy parabola that must increase on [0, 2] (the paper's appendix B)."""

import warnings

import numpy as np
from matplotlib import pyplot

import socpkern as sk

RIGHT = sk.Box(0, 2)
GRID = np.linspace(0, 2, 401)


def parabola(noise, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, 30)
    return x, x**2 + noise * rng.standard_normal(30)


def problem(x, y, monotone):
    return sk.Problem(
        x,
        y,
        kernel=sk.Gaussian(0.5),
        regularizer=sk.Regularizer(1e-4),
        bias_set=sk.BiasSet(0, 0),
        constraints=[sk.Constraint(1, RIGHT)] if monotone else [],
    )


def violation(solution):
    """Return the paper's measures: ½∫max(0, −f′), and ∫(running maximum of f − f)."""
    values, slopes = solution.predict(GRID)[:, 0], solution.derivative(GRID, 1)[:, 0]
    return np.maximum(-slopes, 0).mean(), 2 * (np.maximum.accumulate(values) - values).mean()


def main(path="monotone_ridge.png", repeats=100):
    figure, axes = pyplot.subplots(2, 2, figsize=(10, 7), layout="constrained")
    (fits, values), measures = axes
    (x, y), line, noises = parabola(1.0, 3), np.linspace(-2, 2, 400), np.linspace(0, 4, 9)
    fits.plot(x, y, ".", color="0.4")
    fits.axvspan(0, 2, color="0.93")
    for monotone, label in ((False, "unconstrained"), (True, "increasing on [0, 2]")):
        fits.plot(line, problem(x, y, monotone).solve().predict(line), label=label)
        figures = [
            [
                violation(problem(*parabola(noise, seed), monotone).solve())
                for seed in range(repeats)
            ]
            for noise in noises
        ]
        quartiles = np.quantile(figures, [0.25, 0.5, 0.75], axis=1).transpose(2, 0, 1)
        for ax, (low, median, high) in zip(measures, quartiles, strict=True):
            ax.plot(noises, median, label=label)
            ax.fill_between(noises, low, high, alpha=0.2)

    counts, monotone = 2 ** np.arange(3, 11), problem(x, y, True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sk.GapWarning)  # the open gap is what this panel shows
        for kind, name in ((sk.BallGrid, "balls"), (sk.VertexGrid, "vertices")):
            objectives = [monotone.solve(kind(count)).report.objective for count in counts]
            values.semilogx(counts, objectives, "o-", label=rf"$v_\eta$, {name}")
    lower = [monotone.discretized_value(sk.BallGrid(count)) for count in counts]
    values.semilogx(counts, lower, "k.-", label=r"$v_\mathrm{disc}$")

    fits.set(xlabel="x", ylabel="y", title="one sample at noise level 1")
    values.set(xlabel="cells M", ylabel="objective", title="tightening and relaxation")
    for ax, name in zip(measures, ("mean downward slope", "area lost to dips"), strict=True):
        ax.set(xlabel="noise level", title=f"{name}: median and quartiles")
    for ax in axes.flat:
        ax.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
