"""Five increasing, concave quantile curves of the Engel data that never cross, in two ways.

The default is a spline that chooses its own smoothness. A Gaussian kernel gives the paper's
method: a second-order cone program on a covering, solved by the interior-point solver.
"""

from matplotlib import pyplot as plt

from socpkern import Concave, Gaussian, Increasing, JointQuantileRegressor
from socpkern.datasets import load_engel


def main(path="engel.png"):
    income, food = load_engel()
    shapes = [Increasing(), Concave()]
    models = {
        "The default: a spline": JointQuantileRegressor(constraints=shapes),
        "The paper's method: a Gaussian kernel": JointQuantileRegressor(
            constraints=shapes, kernel=Gaussian(4.0), lambda_f=1e-5
        ),
    }

    figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), sharey=True, layout="constrained")
    for ax, (title, model) in zip(axes, models.items(), strict=True):
        model.fit(income, food)
        print(f"{title}\n{model.report_}\n{'verified':<12} {model.verify().holds}\n")
        model.plot(ax)
        ax.set(title=title, xlabel="household income (francs)", ylabel="")
    axes[0].set_ylabel("food expenditure (francs)")
    axes[1].get_legend().remove()
    figure.suptitle("Engel's law: increasing, concave, non-crossing quantiles")
    figure.savefig(path, dpi=100)
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
