"""A credit score from simulated bureau files, in which negative numbers are codes and not months.

No applicant can lose points by earning more, by using less credit, or by letting a late payment
recede. That is proven for every code, for a missing income, and for every kind of housing.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from socpkern import Decreasing, Increasing, ShapeConstrainedClassifier

NEVER_LATE, NO_ACCOUNTS, NO_FILE = -7, -8, -9
# Odds of 30 to 1 get 600 points, and each doubling 20 more.
FACTOR = 20 / np.log(2)
BASE = 600 - FACTOR * np.log(30)


def simulate(n, rng):
    """Return applicants, and how their loans ended."""
    code = rng.choice([0, NEVER_LATE, NO_ACCOUNTS, NO_FILE], n, p=[0.5, 0.38, 0.06, 0.06])
    months, used = rng.integers(0, 84, n), (100 * rng.beta(1.2, 1.8, n)).round()
    income, home = rng.lognormal(10.6, 0.5, n).round(-2), rng.choice(3, n, p=[0.4, 0.45, 0.15])
    has_accounts, states_income = code >= NEVER_LATE, rng.random(n) > 0.1
    history = [code == NEVER_LATE, code == NO_ACCOUNTS, code == NO_FILE]
    odds = np.select(history, [3.6, 1.9, 1.2], 2.9 - 1.8 * np.exp(-months / 18))
    odds += has_accounts * (0.4 - 2.0 * (used / 100) ** 2) + np.array([0.3, -0.1, -0.3])[home]
    odds += np.where(states_income, 0.7 * np.tanh(1.5 * np.log(income / 40_000)), -0.4)
    applicants = {
        "months since late": np.where(code < 0, code, months),
        "credit used, %": np.where(has_accounts, used, code),
        "income": np.where(states_income, income, np.nan),
        "home": np.array(["owned", "rented", "other"])[home],
    }
    outcomes = np.where(rng.random(n) < expit(odds), "repaid", "defaulted")
    return pd.DataFrame(applicants), pd.Series(outcomes, name="loan")


def main(path="credit_score.png", rows=20_000):
    rng = np.random.default_rng(0)
    (applicants, outcomes), (new, new_outcomes) = simulate(rows, rng), simulate(rows, rng)
    # Shapes are about classes_[1], the later label: "repaid". Without pairs, points add up.
    model = ShapeConstrainedClassifier(
        [Increasing(["months since late", "income"]), Decreasing("credit used, %")],
        special_values={
            "months since late": [NEVER_LATE, NO_ACCOUNTS, NO_FILE],
            "credit used, %": [NO_ACCOUNTS, NO_FILE],
        },
        interactions=0,
    ).fit(applicants, outcomes)
    print(model.summary())

    scores = BASE + FACTOR * model.decision_function(new)
    chances = {"predicted": model.predict_proba(new)[:, 0], "observed": new_outcomes == "defaulted"}
    fifths = pd.qcut(scores.round(), 5, precision=0)
    print("\nDefaults among new applicants, by score:")
    print(pd.DataFrame(chances).groupby(fifths, observed=True).mean().round(3))

    one = pd.DataFrame([[12, 80, 35_000, "rented"]], columns=applicants.columns)
    points = dict(zip(model.terms_, FACTOR * model.predict_terms(one)[0], strict=True))
    reason, score = min(points, key=points.get), BASE + FACTOR * model.decision_function(one)[0]
    (limit,) = model.inverse(0.85, one, "credit used, %")
    print(f"\nOne applicant scores {score:.0f}, and loses most to {reason!r}.")
    print(f"Using {limit:.0f}% of the credit instead of 80% would bring the risk down to 15%.")
    model.plot()[0].figure.savefig(path, dpi=80)


if __name__ == "__main__":
    main()
