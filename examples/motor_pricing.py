"""A motor tariff from a simulated book, whose policies ran for different parts of a year.

The premium is the yearly frequency of claims times their mean cost. It is proven never to fall as
the bonus-malus level, the town's density or the car's value rises.
The script ends in a rating table.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot

from socpkern import Increasing, ShapeConstrainedGLM, UShaped


def simulate(n, rng):
    """Return the policies, their exposures in years, claims, costs, and true yearly premiums."""
    age = (18 + 70 * rng.beta(1.8, 2.6, n)).round()
    malus = np.clip(50 + rng.exponential(6 + 500 / age), 50, 150).round()
    density, value = rng.lognormal(6, 1.3, n).round(), rng.lognormal(9.7, 0.45, n).round(-2)
    use = rng.choice(3, n, p=[0.55, 0.35, 0.1])
    risk = 0.9 * np.exp((18 - age) / 6) + 0.5 * (np.maximum(age - 60, 0) / 25) ** 2
    risk += 0.012 * (malus - 50) + 0.3 * np.tanh(np.log(density / 400) / 1.5)
    frequency = 0.07 * np.exp(risk + np.array([0.0, 0.15, 0.4])[use])
    mean_cost = 1800 * (value / 16_000) ** 0.4
    exposure = np.minimum(rng.uniform(0.02, 1.6, n), 1.0)
    claims = rng.poisson(frequency * exposure)
    policies = {
        "driver's age": age,
        "bonus-malus": malus,
        "log density": np.log(density),  # a curve may run straight on through a long, sparse tail
        "car's value": value,
        "use": np.array(["private", "commuting", "business"])[use],
    }
    costs = rng.gamma(1.5 * claims, mean_cost / 1.5)
    return pd.DataFrame(policies), exposure, claims, costs, frequency * mean_cost


def rating_table(model, term):
    """Return a term's relativities against its commonest value, in at most about ten rows."""
    table = pd.DataFrame(model.effect_table(term))
    step = -(-len(table) // 10)
    table = table.iloc[table.weight.argmax() % step :: step]
    limits = np.exp(table[["lower", "upper"]])
    return pd.concat([table[term], table.ratio.rename("relativity"), limits], axis=1).round(2)


def main(path="motor_pricing.png", rows=60_000):
    rng = np.random.default_rng(0)
    policies, exposure, claims, costs, _ = simulate(rows, rng)
    rising = Increasing(["bonus-malus", "log density", "car's value"])

    # The offset makes the expected claims proportional to the exposure.
    frequency = ShapeConstrainedGLM([rising, UShaped("driver's age")], interactions=0)
    frequency.fit(policies, pd.Series(claims, name="claims a year"), offset=np.log(exposure))
    expected = frequency.predict(policies, offset=np.log(exposure)).sum()
    print(f"{frequency.summary()}\n\nclaims: {claims.sum():,} seen, {expected:,.0f} expected")

    # A mean of several costs weighs as much as its claims.
    has = claims > 0
    severity = ShapeConstrainedGLM([rising], "gamma", interactions=0)
    severity.fit(policies[has], costs[has] / claims[has], sample_weight=claims[has])

    # Without an offset, the prediction is for one year.
    new, years, _, new_costs, truth = simulate(rows, rng)
    premiums = frequency.predict(new) * severity.predict(new)
    for name, tariff in (
        ("this tariff", premiums),
        ("a flat premium", costs.sum() / exposure.sum()),
    ):
        print(
            f"{name} misses the true premium by {np.abs(tariff / truth - 1).mean():.1%} on average"
        )

    figure, axes = pyplot.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
    frequency.plot(axes.flat[:5], band=0.95)
    tenths, ax = pd.qcut(premiums, 10, labels=False), axes.flat[5]
    earned, paid = (np.bincount(tenths, amounts) for amounts in (premiums * years, new_costs))
    ax.bar(range(1, 11), paid / np.bincount(tenths, years), color="0.75", label="cost")
    ax.plot(range(1, 11), earned / np.bincount(tenths, years), "o-", label="premium")
    ax.set(xlabel="tenth of a new book, by premium", ylabel="per year of exposure")
    ax.legend()
    figure.savefig(path, dpi=80)

    print("\nThe rating table of claim frequency, with 95% limits")
    for term in frequency.terms_:
        print(f"\n{rating_table(frequency, term).to_string(index=False)}")


if __name__ == "__main__":
    main()
