"""From three hospitals' files to a table of odds ratios: python examples/odds_ratios.py [FOLDER]"""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/odds-ratios")
(folder / "sites").mkdir(parents=True, exist_ok=True)

# Made-up patients, whose true odds ratios are 1.04 a year, 2 for smokers and 0.6 in surgery.
random = np.random.default_rng(1)
for site, patients, usual_age in (("north", 2500, 55), ("south", 900, 62), ("west", 200, 70)):
    age = random.normal(usual_age, 12, patients).round().astype(int)
    smoker = random.choice(["no", "yes"], patients, p=[0.75, 0.25])
    ward = random.choice(["general", "heart", "surgery"], patients)
    odds = 0.03 * 1.04**age * np.where(smoker == "yes", 2, 1) * np.where(ward == "surgery", 0.6, 1)
    readmitted = np.where(random.random(patients) < odds / (1 + odds), "yes", "no")
    with open(folder / "sites" / f"{site}.csv", "w", newline="") as file:
        rows = zip(age, smoker, ward, readmitted, strict=True)
        csv.writer(file).writerows([("age", "smoker", "ward", "readmitted"), *rows])

# With as many ranks as files, each keeps its own rows.
command = [sys.executable, "-m", "mpiproxskip", "run", "-n", "3", "--data", "sites", "--inference"]
subprocess.run([*command, "--out", "fit", "--overwrite", "--quiet"], cwd=folder, check=True)

print(f"{'':14}odds ratio  95% interval  p")
with open(folder / "fit" / "coefficients.csv", encoding="utf-8") as file:
    for row in csv.DictReader(file):
        if row["feature"] != "intercept" and "(reference)" not in row["feature"]:
            ratio, low, high = (np.exp(float(row[name])) for name in ("coefficient", "low", "high"))
            p = float(row["p_value"])
            print(f"{row['feature']:14}{ratio:10.2f}  {low:.2f} to {high:.2f}  {p:.2g}")
