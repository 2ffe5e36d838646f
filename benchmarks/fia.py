"""Time FIADB runs, and print the targets: `python benchmarks/fia.py`.

Each invented state has 10,000 plots, about 300,000 trees, 100 species and 10 units. The twenty are
in one SQLite file with no index, as in the DataMart's national database, and in one with indexes.
"""

import argparse
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from run import EPSE, OUT, Bench

STATES, PLOTS, TREES, UNITS, SPECIES = 20, 10_000, 300_000, 10, 100
STATE = 10  # in the middle of the file
TEN = (
    "--estimate=volume,trees,basal_area,biomass,carbon,sawlog_board_feet",
    "--ratio=volume/area,trees/area,basal_area/area,biomass/area",
)
CHANGE_TABLES = ("TREE_GRM_COMPONENT", "TREE_GRM_BEGIN", "TREE_GRM_MIDPT", "SUBP_COND_CHNG_MTRX")


def state(code):
    import numpy as np
    import pandas as pd

    from epse_gis.simulation.fiadb import Sites, make_state

    rng = np.random.default_rng(code)
    unit, stratum = np.arange(PLOTS) % UNITS + 1, rng.integers(1, 5, PLOTS)
    is_forest = rng.uniform(size=PLOTS) < 0.2 * stratum
    expected = is_forest * TREES / is_forest.sum()
    sites = Sites(
        expected, rng.uniform(size=PLOTS) < 0.5, unit, stratum, *rng.normal(size=(2, PLOTS))
    )
    cells = pd.DataFrame({"ESTN_UNIT": unit, "STRATUMCD": stratum}).drop_duplicates()
    cells = cells.assign(ESTN_UNIT_DESCR="unit", P1POINTCNT=500_000, acres=1.5e6)
    tables = make_state(code, f"State {code}", sites, cells, seed=1)
    tables["TREE"]["SPCD"] = rng.integers(100, 100 + SPECIES, len(tables["TREE"]))
    for table in tables.values():  # FIADB's keys are text
        for column in table.columns[table.columns.str.endswith("CN")]:
            table[column] = table[column].astype(str)
    return tables


def build(folder):
    one, twenty, indexed = (folder / f"{name}.db" for name in ("one", "twenty", "indexed"))
    for path in (one, twenty):
        path.unlink(missing_ok=True)
    (folder / "csv").mkdir(exist_ok=True)
    with closing(sqlite3.connect(one)) as alone, closing(sqlite3.connect(twenty)) as together:
        for code in range(1, STATES + 1):
            for name, table in state(code).items():
                if code == STATE:
                    table.to_sql(name, alone, index=False)
                    table.to_csv(folder / "csv" / f"XA_{name}.csv", index=False)
                if name not in CHANGE_TABLES:
                    table.to_sql(name, together, index=False, if_exists="append")
    with closing(sqlite3.connect(shutil.copyfile(twenty, indexed))) as connection:
        keys = {
            "PLOT": "CN",
            "COND": "PLT_CN",
            "TREE": "PLT_CN",
            "POP_PLOT_STRATUM_ASSGN": "EVALID",
        }
        for name, key in keys.items():
            connection.execute(f"CREATE INDEX {name}_{key} ON {name} ({key})")
    os.sync()
    (folder / "done").touch()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir(), "epse-benchmark"))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--build", action="store_true", help="only make the inputs")
    arguments = parser.parse_args()
    folder = arguments.work / "states"
    folder.mkdir(parents=True, exist_ok=True)
    if arguments.build:
        return build(folder)
    if not (folder / "done").exists():  # apart, since a child's peak memory counts its parent's
        subprocess.run(
            [sys.executable, __file__, "--build", f"--work={arguments.work}"], check=True
        )

    def run(source, *flags, kind=1):
        usual = [f"--evalid={STATE}240{kind}", "--by=SPCD", "--quiet", f"--out={OUT}"]
        return [*EPSE, "run", f"--fia={folder / source}", *usual, *flags]

    bench = Bench(arguments.work, arguments.rounds)
    change = "--estimate=net_growth_volume,removals_volume,mortality_volume"
    commands = {
        "one table": run("one.db", "--estimate=volume"),
        "among twenty states": run("twenty.db", "--estimate=volume"),
        "among twenty, indexed": run("indexed.db", "--estimate=volume"),
        "ten tables": run("one.db", *TEN),
        "one table, from CSV": run("csv", "--estimate=volume"),
        "three tables of change": run("one.db", change, kind=3),
    }
    results = bench.race("Tables by species, for the state and its units", commands)
    alone = results["one table"]
    for name in ("among twenty states", "among twenty, indexed"):
        for figure, what in (("process", "time"), ("megabytes", "memory")):
            ratio = results[name][figure] / alone[figure]
            bench.target(f"{name} over alone, {what}", ratio, "at most", 1.5)
    ratio = results["ten tables"]["process"] / alone["process"]
    bench.target("ten tables over one, time", ratio, "at most", 2)
    print("\n| Measure | Target | Result | Met |\n|---|---|--:|---|", *bench.targets, sep="\n")
    return any(line.endswith("no |") for line in bench.targets)


if __name__ == "__main__":
    sys.exit(main())
