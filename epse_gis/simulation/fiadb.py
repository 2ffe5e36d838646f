"""An invented state in the tables of FIADB: plots seen twice, with their trees and changes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from epse_gis.arrays import Array, Bools, Floats, Ints

YEAR, _PERIOD = 2024, 6
SPECIES = {93: "Engelmann spruce", 108: "lodgepole pine", 202: "Douglas-fir", 746: "quaking aspen"}
_FOREST_TYPES = {281: ("Lodgepole pine", 280), 901: ("Aspen", 900)}
_PER_ACRE = {1: 6.018046, 2: 74.965282}  # trees that one stands for, on subplots and microplots
_FOREST, _NONFOREST, _NOT_SAMPLED = 1, 2, 5
Tables = dict[str, pd.DataFrame]


class Sites(NamedTuple):
    """What the landscape says of each plot."""

    trees: Floats  # how many to expect, and 0 outside the forest
    is_conifer: Bools
    unit: Ints
    stratum: Ints
    lon: Floats
    lat: Floats


def reference_tables() -> Tables:
    types = [(code, *about) for code, about in _FOREST_TYPES.items()]
    groups = [(280, "Lodgepole pine group"), (900, "Aspen / birch group")]
    return {
        "REF_SPECIES": pd.DataFrame(SPECIES.items(), columns=["SPCD", "COMMON_NAME"]),
        "REF_FOREST_TYPE": pd.DataFrame(types, columns=["VALUE", "MEANING", "TYPGRPCD"]),
        "REF_FOREST_TYPE_GROUP": pd.DataFrame(groups, columns=["VALUE", "MEANING"]),
    }


def make_state(code: int, name: str, sites: Sites, cells: pd.DataFrame, seed: int) -> Tables:
    """`cells` has ESTN_UNIT, ESTN_UNIT_DESCR, STRATUMCD, STRATUM_DESCR, P1POINTCNT and acres."""
    rng, count = np.random.default_rng((seed, code)), len(sites.trees)
    cn = code * 10**12 + np.arange(count)
    now = sites.trees > 0
    before = now ^ (rng.uniform(size=count) < np.where(now, 0.03, 0.08))
    # On some plots the fourth subplot is another condition: open land, or out of reach.
    fourth = rng.choice([0, _NONFOREST, _NOT_SAMPLED], count, p=[0.85, 0.1, 0.05])
    missed_before = (fourth == _NONFOREST) & (rng.uniform(size=count) < 0.3)
    stands = pd.DataFrame(
        {
            "OWNGRPCD": rng.choice([10, 30, 40], count, p=[0.45, 0.15, 0.4]),
            "FORTYPCD": np.where(sites.is_conifer, 281, 901),
            "STDAGE": rng.integers(10, 160, count),
            "SITECLCD": rng.choice([5, 6, 7], count, p=[0.4, 0.5, 0.1]),
            "RESERVCD": (rng.uniform(size=count) < 0.08) * 1,
            "CARBON_LITTER": rng.gamma(20, 0.25, count).round(2),
            "CARBON_SOIL_ORG": rng.gamma(60, 0.8, count).round(2),
        }
    )
    earlier = cn + 10**11
    plots = pd.DataFrame({"CN": cn, "PREV_PLT_CN": earlier, "STATECD": code, "REMPER": _PERIOD})
    plots["INVYR"], plots["COUNTYCD"] = YEAR - np.arange(count) % _PERIOD, sites.unit
    plots["LON"], plots["LAT"] = sites.lon.round(2), sites.lat.round(2)  # public ones are rough
    conditions = [
        _conditions(cn, now, fourth, stands),
        _conditions(earlier, before, np.where(missed_before, _NOT_SAMPLED, fourth), stands),
    ]
    is_timber = ((stands["SITECLCD"] <= 6) & (stands["RESERVCD"] == 0)).to_numpy()
    expected = np.where(before & ~now, sites.trees[now].mean(), sites.trees)
    plot = np.repeat(np.arange(count), rng.poisson(expected * np.where(fourth > 0, 0.75, 1)))
    species = np.where(sites.is_conifer[plot], rng.choice([93, 108, 202], len(plot)), 746)
    is_harvested = rng.uniform(size=count) < 0.08
    history = (before[plot], now[plot], is_harvested[plot], is_timber[plot])
    seeded = np.flatnonzero(now & (rng.uniform(size=count) < 0.6))
    seedlings = {"CN": cn[seeded] + 3 * 10**11, "PLT_CN": cn[seeded], "CONDID": 1, "SPCD": 108}
    per_acre = rng.integers(1, 9, len(seeded)) * _PER_ACRE[2]
    unseen = {1: fourth == _NOT_SAMPLED, 3: (fourth == _NOT_SAMPLED) | missed_before}
    return {
        "PLOT": plots,
        "COND": pd.concat(conditions, ignore_index=True),
        "SUBP_COND_CHNG_MTRX": _matrix(cn, earlier, fourth),
        "SEEDLING": pd.DataFrame(seedlings | {"TPA_UNADJ": per_acre.round(6)}),
        **_trees(rng, cn[plot], species, *history),
        **_evaluations(code, name, cn, sites, cells, unseen),
    }


def _conditions(cn: Ints, is_forest: Bools, fourth: Ints, stands: pd.DataFrame) -> pd.DataFrame:
    status, share = np.where(is_forest, _FOREST, _NONFOREST), np.where(fourth > 0, 0.75, 1)
    first = {"PLT_CN": cn, "CONDID": 1, "COND_STATUS_CD": status, "CONDPROP_UNADJ": share}
    second = {"PLT_CN": cn, "CONDID": 2, "COND_STATUS_CD": fourth, "CONDPROP_UNADJ": 0.25}
    described = pd.DataFrame(first).join(stands.convert_dtypes()[is_forest])
    return pd.concat([described, pd.DataFrame(second)[fourth > 0]])


def _matrix(cn: Ints, earlier: Ints, fourth: Ints) -> pd.DataFrame:
    plot, subplot, size = np.indices((len(cn), 4, 2)).reshape(3, -1)
    condition = 1 + ((subplot == 3) & (fourth[plot] > 0))
    where = {"PLT_CN": cn[plot], "SUBP": subplot + 1, "SUBPTYP": size + 1, "CONDID": condition}
    return pd.DataFrame(where).assign(
        PREV_PLT_CN=earlier[plot], PREVCOND=condition, SUBPTYP_PROP_CHNG=1
    )


def _trees(
    rng: np.random.Generator,
    plot_cn: Ints,
    species: Ints,
    was_forest: Bools,
    is_forest: Bools,
    is_harvested: Bools,
    is_timber: Bools,
) -> Tables:
    count = len(plot_cn)
    start, growth = 1 + rng.gamma(3, 3, count), rng.gamma(4, 0.2, count)
    fate = np.select(
        [~was_forest, ~is_forest, is_harvested & (start > 7), rng.uniform(size=count) < 0.06],
        ["REVERSION1", "DIVERSION1", "CUT1", "MORTALITY1"],
        "SURVIVOR",
    )
    is_live, is_dead = np.isin(fate, ["SURVIVOR", "REVERSION1"]), fate == "MORTALITY1"
    start, middle, end = ((start + growth * part).round(1) for part in (0, 0.5, 1))
    size = np.where(np.where(is_live, end, start) < 5, 2, 1)
    per_acre = np.where(size == 2, _PER_ACRE[2], _PER_ACRE[1])
    is_sound = rng.uniform(size=count) < 0.9
    keys = {"TRE_CN": plot_cn[:1] + 2 * 10**11 + np.arange(count), "PLT_CN": plot_cn}

    components = pd.DataFrame(keys | {"DIA_MIDPT": middle})
    from_five = np.where((fate == "SURVIVOR") & (start < 5), "INGROWTH", fate)
    for land, on_land in (("FOREST", True), ("TIMBER", is_timber)):
        for prefix, trees, component, counts in (
            ("MICR", "AL", fate, size > 0),
            ("SUBP", "AL", from_five, size == 1),
            ("SUBP", "GS", from_five, (size == 1) & is_sound),
        ):
            own = per_acre * (counts & on_land)
            for column, values in {
                "COMPONENT": np.where(own > 0, component, "NOT USED"),
                "SUBPTYP_GRM": size * (own > 0),
                "TPAGROW_UNADJ": own,
                "TPAREMV_UNADJ": (own * (~is_live & ~is_dead) / _PERIOD).round(6),
                "TPAMORT_UNADJ": (own * is_dead / _PERIOD).round(6),
            }.items():
                components[f"{prefix}_{column}_{trees}_{land}"] = values

    standing = np.select([is_live, is_dead], [end, middle], np.nan)
    tree = {"CN": keys["TRE_CN"], "PLT_CN": plot_cn, "CONDID": 1, "PREVCOND": 1, "SPCD": species}
    tree |= {"STATUSCD": 2 - is_live, "STANDING_DEAD_CD": is_dead * 1, "TREECLCD": 3 - is_sound}
    tree |= {"TPA_UNADJ": np.where(np.isnan(standing), np.nan, per_acre)}
    return {
        "TREE": pd.DataFrame(tree | _values(standing)),
        "TREE_GRM_COMPONENT": components,
        "TREE_GRM_BEGIN": pd.DataFrame(keys | _values(start)),
        "TREE_GRM_MIDPT": pd.DataFrame(keys | _values(middle)),
    }


def _values(diameter: Floats) -> dict[str, Array]:
    volume, pounds = 0.04 * diameter**2.45, (2.1 * diameter**2.4).round(1)
    return {
        "DIA": diameter,
        "VOLCFNET": np.where(diameter >= 5, volume, np.nan).round(2),
        "VOLBFNET": np.where(diameter >= 9, 4.5 * volume, np.nan).round(1),
        "DRYBIO_AG": pounds,
        "CARBON_AG": pounds / 2,
    }


def _evaluations(
    code: int, name: str, cn: Ints, sites: Sites, cells: pd.DataFrame, unseen: dict[int, Bools]
) -> Tables:
    """`unseen` marks, by type of evaluation, the plots of which a quarter was not sampled."""
    types = {1: ["EXPCURR", "EXPVOL"], 3: ["EXPCHNG", "EXPGROW", "EXPMORT", "EXPREMV"]}
    cell, parts = ["ESTN_UNIT", "STRATUMCD"], []
    for kind, is_partial in unseen.items():
        evalid = code * 10_000 + YEAR % 100 * 100 + kind
        assigned = pd.DataFrame({"PLT_CN": cn, "ESTN_UNIT": sites.unit, "STRATUMCD": sites.stratum})
        sampled = assigned.assign(share=1 - is_partial / 4).groupby(cell)["share"]
        factor = sampled.size() / sampled.sum()
        stored = {
            "P2POINTCNT": sampled.size(),
            "ADJ_FACTOR_SUBP": factor,
            "ADJ_FACTOR_MICR": factor,
        }
        units = cells.groupby(["ESTN_UNIT", "ESTN_UNIT_DESCR"])["acres"].sum().round(1)
        years = {"START_INVYR": YEAR - _PERIOD + 1, "END_INVYR": YEAR}
        tables = {
            "POP_EVAL": pd.DataFrame([{"CN": evalid, "LOCATION_NM": name, **years}]),
            "POP_ESTN_UNIT": units.reset_index(name="AREA_USED"),
            "POP_STRATUM": cells.drop(columns=["ESTN_UNIT_DESCR", "acres"]).join(
                pd.DataFrame(stored).round(9), on=cell
            ),
            "POP_PLOT_STRATUM_ASSGN": assigned,
        }
        tables = {title: table.assign(EVALID=evalid) for title, table in tables.items()}
        parts.append(
            tables | {"POP_EVAL_TYP": pd.DataFrame({"EVAL_CN": evalid, "EVAL_TYP": types[kind]})}
        )
    return {title: pd.concat([part[title] for part in parts]) for title in parts[0]}
