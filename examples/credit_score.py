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
CUT_OFF = 540  # applicants below it are declined, and are told why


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

    model.plot(band=0.95)[0].figure.savefig(path, dpi=80)

    one = pd.DataFrame([[12, 80, 35_000, "rented"]], columns=applicants.columns)
    (limit,), ((low, high),) = (
        method(0.85, one, "credit used, %") for method in (model.inverse, model.inverse_interval)
    )
    print(f"\nOne applicant, who uses 80% of the credit, would have a risk of 15% at {limit:.0f}%")
    print(f"(from {low:.0f}% to {high:.0f}%).")

    # A monotone column can only be a reason for those who are worse in it than the reference.
    print(f"\nReason codes: the points lost against a typical applicant,\n{model.reference_}")
    declined = new[scores < CUT_OFF].head(5)
    points = pd.DataFrame(FACTOR * model.contributions(declined), declined.index, new.columns)
    for row, parts in points.iterrows():
        lost = parts[parts < 0].nsmallest(2)
        reasons = (f"{name} = {new.loc[row, name]} ({part:.0f})" for name, part in lost.items())
        print(f"applicant {row:>2}, score {scores[row]:.0f}: {'; '.join(reasons)}")


if __name__ == "__main__":
    main()
