"""Three sites of unequal size, with text columns, weights, exposures and a label for each loss."""

import numpy as np
import pandas as pd

FEATURES = ["age", "income", "seen", "ward", "smoker"]
LABELS = {"logistic": "ill", "poisson": "visits", "squared": "cost"}
CUTS = [0, 25, 150, 700]


def patients(rows=700, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": random.integers(20, 90, rows),
            "income": random.lognormal(10, 0.5, rows).round(),
            "seen": random.integers(2015, 2025, rows),
            "ward": random.choice(["general", "heart", "surgery"], rows),
            "smoker": random.choice(["no", "yes"], rows),
            "count": random.integers(0, 4, rows),
            "years": random.uniform(0.1, 5, rows).round(2),
        }
    )
    frame.loc[: CUTS[1], "ward"] = "heart"
    score = 0.02 * (frame.age - 50) - 1e-5 * frame.income + 0.7 * (frame.smoker == "yes")
    score -= 0.5 * (frame.ward == "surgery")
    return frame.assign(
        ill=np.where(score + random.logistic(size=rows) > 0, "yes", "no"),
        visits=random.poisson(frame.years * np.exp(score)),
        cost=(1000 + 100 * score + 50 * random.normal(size=rows)).round(2),
    )


def columns_for(frame, loss, *more):
    return frame[[*FEATURES, *more, LABELS[loss]]]


def save_sites(frame, folder):
    folder.mkdir()
    cuts = np.array(CUTS) * len(frame) // CUTS[-1]
    for site in range(3):
        frame[cuts[site] : cuts[site + 1]].to_csv(folder / f"site-{site}.csv", index=False)
    return folder


def design(frame, drop_first=False):
    return pd.get_dummies(frame[FEATURES], prefix_sep="=", drop_first=drop_first, dtype=float)


def coefficients(folder):
    return pd.read_csv(folder / "coefficients.csv", index_col="feature")
