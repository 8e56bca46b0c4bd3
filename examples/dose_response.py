"""A dose-response curve with its 95% band, from a simulated assay whose doses span four decades."""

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
    print(f"half respond at dose {model.inverse(0.5):.2f}")
    ax, grid = model.plot(band=0.95), np.geomspace(0.01, 100, 200)
    ax.plot(grid, truth(grid), "k--", label="truth")
    ax.set(xlabel="dose", ylabel="probability of a response")
    ax.legend()
    ax.figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
