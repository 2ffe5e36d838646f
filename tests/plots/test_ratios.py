"""What a filter or a group does to each side of a ratio."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, row_of, warned

import epse_gis

RNG = np.random.default_rng(11)
OWNERS, SPECIES = ["state", "town", "private"], ["oak", "fir", "ash"]
PLOTS = pd.DataFrame({"plot": range(30), "stratum": 1, "forest": RNG.uniform(0.2, 1, 30)})
PLOTS = PLOTS.assign(owner=OWNERS * 10, age=RNG.uniform(20, 90, 30))
TREES = pd.DataFrame({"plot": RNG.integers(0, 30, 70), "species": RNG.choice(SPECIES, 70)})
TREES = TREES.assign(volume=RNG.uniform(0.1, 2, 70))
PAIRS = {(owner, species) for owner in OWNERS for species in SPECIES}


def run(**options):
    usual = {"estimate": "volume", "tree_factor": 20}
    counts = pd.DataFrame({"stratum": [1], "area": [100]})
    return epse_gis.run(plots=PLOTS, counts=counts, tree_list=TREES, **(usual | options))


def branch(owner, species):
    return f"(owner == '{owner}' and species == '{species}')"


@given(st.lists(st.sampled_from(sorted(PAIRS)), min_size=1, max_size=4), st.booleans())
def test_the_land_of_a_filter_narrows_the_denominator_however_it_is_written(pairs, is_negated):
    text = " or ".join(branch(*pair) for pair in pairs)
    if is_negated:
        text = " and ".join(f"(owner != '{o}' or species != '{s}')" for o, s in pairs)
        text = f"not ({text})"
    trees = TREES.merge(PLOTS)
    passing = [pair in pairs for pair in zip(trees["owner"], trees["species"], strict=True)]
    land = PLOTS.loc[PLOTS["owner"].isin([owner for owner, _ in pairs]), "forest"].sum()
    found = row_of(run(ratio="volume/forest", where=text), "volume/forest")["mean"]
    assert found == close(20 * trees.loc[passing, "volume"].sum() / land)


def test_land_over_land_is_within_the_land_that_has_such_a_tree():
    result = run(ratio="age/1,forest/forest", where="species == 'ash'")
    with_ash = PLOTS[PLOTS["plot"].isin(TREES.query("species == 'ash'")["plot"])]
    assert row_of(result, "age/1")["mean"] == close(with_ash["age"].mean())
    share = with_ash["forest"].sum() / PLOTS["forest"].sum()
    assert row_of(result, "forest/forest")["mean"] == close(share)
    assert not result.warnings


def test_a_species_has_no_area_of_its_own():
    assert warned(run(ratio="volume/1", by="species"), "species narrows 'volume' but not '1'")
    assert not run(ratio="volume/1", by="owner").warnings


def test_a_denominator_may_stand_whole_beside_its_split_ratio():
    assert not run(estimate="forest", ratio="volume/forest", by="species").warnings
    assert warned(run(estimate="forest", by="species"), "cannot be split")


def test_the_area_of_a_plot_is_doubted_as_a_tree_factor():
    assert warned(run(tree_factor=0.05), "less than one tree per ha")


@pytest.fixture
def rhode_island(unzipped):
    return lambda **options: epse_gis.run(fia=unzipped / "ri_trees", **options)


def test_the_litter_under_pines_is_per_acre_with_pines(rhode_island):
    names = {"estimate": "CARBON_LITTER,area", "ratio": "CARBON_LITTER/area"}
    result = rhode_island(**names, where="SPCD == 129")
    tons, acres = (row_of(result, name)["total"] for name in ("CARBON_LITTER", "area"))
    assert row_of(result, "CARBON_LITTER/area")["mean"] == close(tons / acres)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ratio": "net_growth_volume/area", "by": "prev.OWNGRPCD"}, "by area_at_either_visit"),
        ({"ratio": "removals_volume/volume", "where": "prev.STDAGE > 50"}, "but not 'volume'"),
        ({"ratio": "volume/1", "where": "OWNGRPCD == 40"}, "divide by area."),
        ({"ratio": "mortality_trees/trees"}, "from 5 inches, but 'trees' from 1 inch"),
        ({"estimate": "area_gain_per_year", "where": "prev.OWNGRPCD == 40"}, "write OWNGRPCD"),
        ({"estimate": "net_growth_volume", "where": "prev.OWNGRPCD == 40"}, "add 'or'"),
        ({"estimate": "area_net_change_per_year", "where": "OWNGRPCD == 40"}, "of prev.OWNGRPCD"),
    ],
)
def test_sides_or_visits_that_do_not_match_are_doubted(rhode_island, options, words):
    assert warned(rhode_island(**options), words)


@pytest.mark.parametrize(
    "options",
    [
        {"ratio": "net_growth_volume/area_at_either_visit", "by": "prev.OWNGRPCD"},
        {"ratio": "net_growth_volume/area", "where": "OWNGRPCD == 40"},
        {"ratio": "volume/area", "by": "SPCD"},
        {"ratio": "mortality_trees/trees", "where": "DIA >= 5"},
        {"ratio": "mortality_trees/trees", "saplings": True},
        {"ratio": "mortality_volume/volume"},
    ],
)
def test_sides_that_match_raise_no_doubt(rhode_island, options):
    assert not [text for text in rhode_island(**options).warnings if "single plot" not in text]


def test_a_filter_on_both_visits_keeps_all_land_that_changed(rhode_island):
    name = "area_net_change_per_year"
    owned = rhode_island(estimate=name, where="OWNGRPCD > 0 or prev.OWNGRPCD > 0")
    assert row_of(owned, name)["total"] == close(row_of(rhode_island(estimate=name), name)["total"])
    assert not owned.warnings


def test_a_loss_that_no_plot_shows_is_bounded_as_a_yearly_one(rhode_island):
    result = rhode_island(estimate="area_net_change_per_year", by="OWNGRPCD")
    private = row_of(result, "area_net_change_per_year", group="40")
    # Four plots in 209, each lost within four years, are more than the sample could have missed.
    assert -4 / 209 / 4 < private["mean_lower"] < 0 < private["mean"]


def test_a_ratio_without_a_denominator_says_so(rhode_island):
    result = rhode_island(ratio="mortality_volume/volume", by="AGENTCD")
    insects = row_of(result, "mortality_volume/volume", group="10")
    assert np.isnan(insects["mean"]) and insects["caution"] == "denominator is 0"
