"""Coverage of 95% intervals on the Gewata rasters: `python benchmarks/intervals.py GEWATA_FOLDER`.

Each row is one `epse simulate census`. Exits with 1 if a row misses its target.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

BANDS = ("b1", "b2", "b3", "b4", "b5", "b7")
LINEAR = " + ".join(BANDS)
QUADRATIC = f"({LINEAR}) * ({LINEAR}) + " + " + ".join(f"I({band}**2)" for band in BANDS)
FOREST = ["--truth=lulc == 5", "--breaks=0.25,0.5,0.75"]
ROWS = {
    "Logistic, 7 terms": (300, f"forest ~ {LINEAR}", [*FOREST, "--penalty=0.01"]),
    "Logistic, 28 terms": (100, f"forest ~ {QUADRATIC}", [*FOREST, "--penalty=0.01"]),
    "Random forest": (300, f"forest ~ {LINEAR}", [*FOREST, "--learner=random-forest"]),
    "Gradient boosting": (300, f"forest ~ {LINEAR}", [*FOREST, "--learner=gradient-boosting"]),
    "Tree cover, default strata": (300, f"cover ~ {LINEAR}", []),
}


def census(data, plots, model, options, reps):
    files = {band: f"Gewata{band.upper()}.tif" for band in BANDS}
    files |= {"lulc": "lulcGewata.tif", "cover": "vcfGewata.tif"}
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "epse_gis", "simulate", "census", "--quiet", *options]
        command += [f"--raster={name}={data / file}" for name, file in files.items()]
        command += ["--valid=(cover <= 100) & (lulc > 0)", f"--model={model}", f"--out={out}"]
        subprocess.run([*command, f"--sample-size={plots}", f"--reps={reps}"], check=True)
        return pd.read_csv(Path(out, "census.csv"), index_col="estimator")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=list(ROWS))
    arguments = parser.parse_args()
    print("| Model | Plots | Plain | Cross-fitted | Efficiency, plain | cross-fitted | Warned |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    all_met = True
    for name in arguments.rows:
        plots, model, options = ROWS[name]
        table = census(arguments.data, plots, model, options, arguments.reps)
        plain, crossed = table.loc["plain"], table.loc["cross_fitted"]
        warned = "" if "--learner" in "".join(options) else f"{plain['overfit_warning_rate']:.1%}"
        print(
            f"| {name} | {plots} | {plain['coverage']:.1%} | {crossed['coverage']:.1%} | "
            f"{plain['relative_efficiency']:.1f} | {crossed['relative_efficiency']:.1f} | {warned} "
            "|",
            flush=True,
        )
        all_met &= 0.93 <= crossed["coverage"] <= 0.97
    return int(not all_met)


if __name__ == "__main__":
    raise SystemExit(main())
