"""A dose-response curve and its ED50 with 95% limits, from a simulated assay over four decades."""

import numpy as np

from socpkern import Increasing, ShapeConstrainedClassifier


def truth(dose):
    return 0.05 + 0.85 * dose / (dose + 1.0)


def main(path="dose_response.png"):
    dose, trials = np.geomspace(0.01, 100, 9), np.full(9, 40)
    shares = np.random.default_rng(0).binomial(trials, truth(dose)) / trials
    model = ShapeConstrainedClassifier([Increasing()]).fit(dose, shares, sample_weight=trials)
    lower, upper = model.confidence_band([1.0])[0]
    print(f"at dose 1: {model.predict_proba([1.0])[0, 1]:.2f}, from {lower:.2f} to {upper:.2f}")
    ed50, (least, most) = model.inverse(0.5), model.inverse_interval(0.5)
    ax, grid = model.plot(band=0.95), np.geomspace(0.01, 100, 200)
    ax.plot(grid, truth(grid), "k--", label="truth")
    ax.errorbar(ed50, 0.5, xerr=[[ed50 - least], [most - ed50]], fmt="ro", label="ED50")
    ax.set(xlabel="dose", ylabel="probability of a response")
    ax.legend()
    ax.figure.savefig(path, dpi=110)
    print(f"ED50, the dose at which half respond: {ed50:.2f}, from {least:.2f} to {most:.2f}")


if __name__ == "__main__":
    main()
