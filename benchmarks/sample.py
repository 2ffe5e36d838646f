"""Check `epse sample` against its targets: `python benchmarks/sample.py [gewata] [speed]`.

gewata: draw, label from the true land use and run, again and again. Needs ../shared/data/gewata.
speed: draw 1,000 plots from the map of benchmarks/run.py, against one decode of that map.
Exits with 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import rasterio
from contenders import CORES
from run import OUT, SIDE, Bench, epse_run

import epse_gis
from epse_gis.settings.project_file import read_project

GEWATA = Path(__file__).resolve().parents[2] / "shared/data/gewata"
NAMES = np.array(["", "cropland", "bamboo", "bare soil", "coffee", "forest", "wetland"])
SIZE, FEWEST, PILOTS = 600, 50, 25


def read_band(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1), dataset.profile


def make_map(path, truth, profile):
    """An imperfect map: quadratic discriminants of the six bands, from 150 pixels of each class."""
    from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis

    known, rng = truth != 255, np.random.default_rng(0)
    bands = np.column_stack([read_band(GEWATA / f"GewataB{b}.tif")[0][known] for b in "123457"])
    codes, counts = np.unique(labels := truth[known], return_counts=True)
    rows = np.concatenate([rng.choice(np.flatnonzero(labels == code), 150) for code in codes])
    model = QuadraticDiscriminantAnalysis(priors=counts / counts.sum())
    mapped = truth.copy()
    mapped[known] = model.fit(bands[rows], labels[rows]).predict(bands)
    with rasterio.open(path, "w", **(profile | {"compress": None})) as dataset:
        dataset.write(mapped, 1)
    return mapped


def gewata(bench, reps):
    truth, profile = read_band(GEWATA / "lulcGewata.tif")
    mapped = make_map(bench.work / "map.tif", truth, profile)
    classes = pd.DataFrame({"code": range(1, 7), "name": NAMES[1:]})
    usual = {"map": bench.work / "map.tif", "classes": classes, "workers": 1}
    area = pd.Series(np.bincount(truth[truth != 255])[1:] * 0.09, NAMES[1:])

    def labelled(plots):
        rows, cols = rasterio.transform.rowcol(profile["transform"], plots["x"], plots["y"])
        return (
            pd.DataFrame(plots).drop(columns="geometry").assign(reference=NAMES[truth[rows, cols]])
        )

    def planned(**guesses):
        return epse_gis.sample(**usual, **design, **guesses).precision.set_index(
            ["measure", "subject"]
        )["se"]

    design, areas, accuracies, pilots = (
        {"size": SIZE, "min_plots": FEWEST, "allocation": "proportional"},
        [],
        [],
        [],
    )
    for seed in range(reps):
        if seed < PILOTS:  # these go through the files, and the others take their project's options
            drawn = epse_gis.sample(**usual, **design, seed=seed, out=bench.work / f"pilot{seed}")
            labelled(drawn.plots).to_csv(drawn.folder / "sample.csv", index=False)
            result = epse_gis.run(drawn.folder / "project.toml", report=False)
            pilots.append(planned(from_run=result.folder)["area"])
            project = read_project(drawn.folder / "project.toml") | usual | {"out": None}
        else:
            plots = labelled(epse_gis.sample(**usual, **design, seed=seed).plots)
            result = epse_gis.run(**(project | {"plots": plots}))
        areas.append(result.class_areas.set_index("class").reindex(area.index))
        accuracies.append(result.accuracy["estimate"][0])

    found, lower, upper = (
        pd.DataFrame([each[column] for each in areas], index=range(reps)).fillna(0)
        for column in ("area", "area_lower", "area_upper")
    )
    table = pd.DataFrame({"share, %": 100 * area / area.sum()})
    table["bias, %"] = 100 * (found.mean() / area - 1)
    table["bias / its SE"] = (found.mean() - area) / found.sem()
    table["coverage, %"] = 100 * ((lower <= area) & (area <= upper)).mean()
    table["SE, ha"] = achieved = found.std()

    shares = pd.crosstab(mapped[truth != 255], truth[truth != 255], normalize="index").to_numpy()
    true = [planned(expected=classes.assign(share=share)).item() for share in shares.T]
    by_accuracy = planned(expected=classes.assign(users_accuracy=shares.diagonal()))
    table["true shares"] = area.sum() * np.array(true) / achieved
    table["true accuracies"] = by_accuracy["area"] / achieved
    for name, part in (("pilots: 10%", 0.1), ("median", 0.5), ("90%", 0.9)):
        table[name] = pd.DataFrame(pilots).quantile(part) / achieved
    print(f"{reps} samples of {SIZE} plots. The last five columns: planned SE over achieved SE.\n")
    print(table.round(2).to_string())

    large = table[table["share, %"] > 1]
    bench.target("Largest bias over its SE", large["bias / its SE"].abs().max(), "at most", 3, "")
    bench.target("Lowest coverage", large["coverage, %"].min(), "at least", 93, "%")
    for what, ratio in (
        ("areas, from the true shares", large["true shares"]),
        ("areas, from the median pilot", large["median"]),
        ("overall accuracy", by_accuracy["overall"] / np.std(accuracies, ddof=1)),
    ):
        bench.target(
            f"Planned SE of {what}: off by", 100 * (ratio - 1).abs().max(), "at most", 15, "%"
        )


def decode_seconds(path):
    """Every tile once, on all cores, in the better of two shapes of window."""
    local, seconds = threading.local(), []

    def decode(window):
        with rasterio.Env(GDAL_CACHEMAX=2**24):
            if not hasattr(local, "dataset"):
                local.dataset = rasterio.open(path)
            local.dataset.read(1, window=window)

    for width in (512, 2048):
        corners = [(r, c) for r in range(0, SIDE, 512) for c in range(0, SIDE, width)]
        start = time.perf_counter()
        with rasterio.Env(GDAL_CACHEMAX=2**24), ThreadPoolExecutor(CORES) as pool:
            list(pool.map(decode, [((r, r + 512), (c, c + width)) for r, c in corners]))
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def speed(bench, path):
    if path is None:
        command = epse_run(bench.built("scene", SIDE))
        subprocess.run([word.replace(OUT, str(bench.work / "run")) for word in command], check=True)
        path = bench.work / "run/strata.tif"

    def draw_seconds(seed):
        start = time.perf_counter()
        epse_gis.sample(map=path, size=1000, seed=seed, out=bench.work / f"sample{seed}")
        return time.perf_counter() - start

    draw_seconds(bench.rounds)  # start-up: it loads the libraries
    rounds = [(decode_seconds(path), draw_seconds(seed)) for seed in range(bench.rounds)]
    decode, draw = map(median, zip(*rounds, strict=True))
    print(f"One decode takes {decode:.3f} s. Drawing and writing 1,000 plots takes {draw:.3f} s.")
    bench.target("1,000 plots, over one decode", draw / decode, "at most", 3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["gewata", "speed"], metavar="gewata|speed")
    parser.add_argument("--reps", type=int, default=500, help="samples on Gewata")
    parser.add_argument("--map", help="the strata.tif of benchmarks/run.py, to spare making it")
    arguments = parser.parse_args()
    if set(arguments.parts) - {"gewata", "speed"}:
        parser.error("the parts are gewata and speed")
    warnings.simplefilter("ignore", epse_gis.EpseWarning)
    with tempfile.TemporaryDirectory() as work:
        bench = Bench(Path(work), rounds=9)
        if "gewata" in arguments.parts:
            gewata(bench, arguments.reps)
        if "speed" in arguments.parts:
            speed(bench, arguments.map)
    print("\n| What | Target | Measured | Met |\n|---|---|--:|---|", *bench.targets, sep="\n")
    sys.exit(any(line.endswith("| no |") for line in bench.targets))


if __name__ == "__main__":
    main()
