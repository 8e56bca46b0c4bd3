"""Engel's law with and without concavity (the paper's figure 1)."""

from matplotlib import pyplot

from socpkern import Concave, Gaussian, Increasing, JointQuantileRegressor
from socpkern.datasets import load_engel


def main(path="engel_concavity.png"):
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    panels = {"increasing": [Increasing()], "increasing and concave": [Increasing(), Concave()]}
    for ax, (title, shapes) in zip(axes, panels.items(), strict=True):
        model = JointQuantileRegressor(constraints=shapes, kernel=Gaussian(1.0), lambda_f=1e-4)
        model.fit(*load_engel()).plot(ax)
        ax.set(title=title, xlabel="income (francs)", ylabel="food expenditure (francs)")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
