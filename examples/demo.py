"""Five increasing, concave quantile curves of the Engel data that never cross."""

from socpkern import Concave, Increasing, JointQuantileRegressor
from socpkern.datasets import load_engel


def main(path="engel.png"):
    income, food = load_engel()
    model = JointQuantileRegressor(constraints=[Increasing(), Concave()]).fit(income, food)
    print(model.report_)
    print(f"{'verified':<12} {model.verify().holds}")

    ax = model.plot()
    ax.set(xlabel="household income (francs)", ylabel="food expenditure (francs)")
    ax.set_title("Engel's law: increasing, concave, non-crossing quantiles")
    ax.figure.savefig(path, dpi=110)
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
