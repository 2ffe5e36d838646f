"""Time the random forest against scikit-learn and its peers: `python benchmarks/trees.py`.

Contenders take turns within each round, each in a process of its own, and the medians are compared.
The peers join where `--peers` names a Python that has them: see `tree_contenders.py`.
The exit status is 1 if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from contenders import CORES
from run import HERE, OUT, Bench
from tree_contenders import PEERS

DATES = 5


def study(bench, side, plots=1000, dates=1):
    """A folder with the scene's bands on each date, and so many plots."""
    scene, folder = bench.built("scene", side), bench.work / f"trees-{side}-{plots}-{dates}"
    if not (folder / "plots.csv").exists():
        # Not in this process, whose peak memory the contenders would inherit.
        script = [sys.executable, HERE / "tree_inputs.py"]
        subprocess.run([*script, scene, folder, str(plots), str(dates)], check=True)
    return folder


def entry(name, folder, python=sys.executable):
    return [python, HERE / "tree_contenders.py", name, folder, OUT]


def against_predict(bench, side, what, least, **shape):
    folder = study(bench, side, **shape)
    commands = {name: entry(name, folder) for name in ("whole_run", "predict_alone")}
    ours, theirs = bench.race(f"100 trees, {what}, {side} x {side} pixels", commands).values()
    ratio = theirs["seconds"] / ours["seconds"]
    bench.target(
        f"Whole run less start-up against `predict` alone: {what}", ratio, "at least", least
    )
    bench.target(f"Peak memory: {what}", ours["megabytes"], "at most", 800, " MB")


def forest(bench, options):
    against_predict(bench, options.side, "1,000 plots and 6 bands", 5)


def plots(bench, options):
    against_predict(bench, options.side, "10,000 plots and 6 bands", 2, plots=10_000)


def bands(bench, options):
    against_predict(bench, options.side, "1,000 plots and 30 bands", 2, dates=DATES)


def peers(bench, options):
    folder = study(bench, options.side)
    bench.once(entry("save_forest", folder))
    commands = {"kernel": entry("kernel", folder)}
    for name, modules in PEERS.items():
        probe = subprocess.run([options.peers, "-c", f"import {modules}"], capture_output=True)
        if probe.returncode:
            print(f"\n{name} is left out: {options.peers} cannot import {modules}.")
        else:
            commands[name] = entry(name, folder, options.peers)
    results = bench.race("The first forest's predictions alone, of pixels in memory", commands)
    ours = results.pop("kernel")["seconds"]
    if results:
        ratio = min(result["seconds"] for result in results.values()) / ours
        bench.target(f"Kernel against the faster of {' and '.join(results)}", ratio, "at least", 1)


def memory(bench, options):
    sides = options.side, options.large_side
    commands = {f"{side} x {side}": entry("whole_run", study(bench, side)) for side in sides}
    one, many = (each["megabytes"] for each in bench.race("More pixels", commands).values())
    what = f"Peak memory at {(sides[1] / sides[0]) ** 2:.1f} times the pixels"
    bench.target(what, many, "at most", 800, " MB")
    bench.target(f"{what}, growth", many / one, "at most", 1.2)


ROWS = {row.__name__: row for row in (forest, plots, bands, peers, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--side", type=int, default=5000, help="of the scene, in pixels")
    parser.add_argument("--large-side", type=int, default=16384, help="for the row of memory")
    parser.add_argument("--peers", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--work", type=Path, help="a folder that keeps the inputs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        bench = Bench(options.work or Path(temporary), options.rounds)
        print(f"{CORES} cores. Loading the kernel from its cache counts as part of a run.")
        bench.once(entry("whole_run", study(bench, 1500)))  # fills that cache
        for name in options.only:
            ROWS[name](bench, options)
    print("\n| What | Target | Measured | Met |\n|---|---|--:|---|", *bench.targets, sep="\n")
    sys.exit(any(target.endswith("| no |") for target in bench.targets))
