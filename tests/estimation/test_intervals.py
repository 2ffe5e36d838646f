"""The limits, methods and cautions of a run's rows."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats
from support import ROOT, close, layer, row_of

import epse_gis
from epse_gis import survey

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
STRIPS = layer(*(shapely.box(k, 0, k + 2, 48) for k in range(0, 64, 2)), unit=range(32))


@pytest.fixture
def plots(world):
    rng, volume = np.random.default_rng(4), world.plots["volume"] * world.plots["forest"]
    cover = rng.normal(0.8, 0.3, 120).clip(0, 1)
    return world.plots.assign(
        volume=volume,
        oak=volume * rng.uniform(size=120),
        later=world.plots["forest"] * (rng.uniform(size=120) > 0.05),
        shade=cover,
        canopy_pct=100 * cover,
        slope=rng.normal(size=120),
    )


METHODS = {
    "forest": ("score", 0, 1),
    "kind=oak": ("score", 0, 1),
    "shade": ("score", 0, 1),
    "canopy_pct": ("score", 0, 100),
    "volume": ("gamma", 0, np.inf),
    "slope": ("t", -np.inf, np.inf),
    "later-forest": ("paired score", -1, 1),
    "oak-volume": ("paired gamma", -np.inf, np.inf),
    "oak/volume": ("score", 0, 1),
    "canopy_pct/1": ("score", 0, 100),
    "volume/forest": ("gamma", 0, np.inf),
    "later-forest/forest": ("paired score", -1, 1),
    "slope/forest": ("t", -np.inf, np.inf),
}
EVERYTHING = {
    "estimate": [name for name in METHODS if "/" not in name],
    "ratio": [name for name in METHODS if "/" in name],
    "by": "kind",
    "units": STRIPS,
    "compare": True,
    "small_area": True,
}


@pytest.mark.parametrize("more", [{}, {"calibrate": "prediction"}])
def test_every_row_has_the_method_and_the_range_of_its_variable(world, plots, more):
    table = world.run(plots=plots, **EVERYTHING, **more).estimates
    assert (table["mean_se"].isna() == table["mean_lower"].isna()).all()
    assert (table["mean_se"].isna() == (table["interval"] == "")).all()
    for name, rows in table.dropna(subset="mean_se").groupby("variable"):
        method, low, high = METHODS[name]
        direct = rows[rows["estimator"].isin(["ps", "ht"])]
        assert set(direct["interval"]) == {method}
        assert set(rows.drop(direct.index)["interval"]) == {"t"}
        assert low - 1e-9 <= rows["mean_lower"].min() and rows["mean_upper"].max() <= high + 1e-9
        possible = rows[rows["mean"].between(low, high)]
        assert possible["mean"].between(possible["mean_lower"], possible["mean_upper"]).all()
    means = table[~table["variable"].str.contains("/") & (table["mean"].abs() > 0)]
    for side in "lower", "upper":
        area = means["total"] / means["mean"]
        np.testing.assert_allclose(means[f"total_{side}"], means[f"mean_{side}"] * area)


def test_normal_limits_are_the_released_ones_and_nothing_else_changes(world, plots):
    auto, normal = (
        world.run(plots=plots, **EVERYTHING, interval=interval, level=0.9).estimates
        for interval in ("auto", "normal")
    )
    same = [name for name in auto if not name.endswith(("lower", "upper", "interval"))]
    pd.testing.assert_frame_equal(auto[same], normal[same], check_exact=True)
    margin = stats.norm.ppf(0.95) * normal["mean_se"]
    np.testing.assert_allclose(normal["mean_upper"], normal["mean"] + margin, 1e-12, 1e-12)
    np.testing.assert_allclose(normal["mean_lower"], normal["mean"] - margin, 1e-12, 1e-12)
    assert set(normal["interval"]) == {"normal", ""}


def test_percentages_scale_with_shares_and_the_whole_area_is_certain(world, plots):
    result = world.run(plots=plots, estimate="shade,canopy_pct,1", by="kind")
    limits = ["mean_lower", "mean_upper"]
    shade, percent = (result.estimates.query(f"variable == '{v}'") for v in ("shade", "canopy_pct"))
    np.testing.assert_allclose(percent[limits], 100 * shade[limits])
    assert row_of(result, "1")[limits].tolist() == close([1, 1])
    assert row_of(result, "1", group="oak")["interval"] == "score"


def test_a_run_gives_the_limits_of_the_array_functions(world, plots):
    known = {"family": "gaussian", "coefficients": "Intercept=0,red=0.0003,nir=0"}
    result = world.run(plots=plots, estimate="forest,volume,slope", **known)
    sizes = dict(zip(result.strata["stratum"], result.strata["pixels"], strict=True))
    design = survey.Design(120).post_stratify(result.weights["stratum"], sizes)
    for name in "forest", "volume", "slope":
        expected = survey.mean(design, plots[name]).interval(method="auto")
        assert row_of(result, name)[["mean_lower", "mean_upper"]].tolist() == close(expected)


def test_limits_use_the_larger_of_the_plain_and_the_cross_fitted_variance(world, plots):
    names = [f"y{k}" for k in range(8)]
    plots[names] = np.random.default_rng(5).normal(size=(120, 8)) + plots[["forest"]].to_numpy()
    plain, crossed = (
        world.mapped(plots=plots, estimate=names, cross_fit=cross_fit)[0]
        for cross_fit in (False, True)
    )
    errors = [result.estimates.query("estimator == 'ps'")["mean_se"] for result in (plain, crossed)]
    assert (errors[0] > errors[1]).any() and (errors[0] < errors[1]).any()
    for result in plain, crossed, epse_gis.estimate(plain.folder, plots=plots):
        rows = result.estimates.query("estimator == 'ps'")
        margin = stats.t.ppf(0.975, 120 - 3) * np.maximum(*errors)
        np.testing.assert_allclose(rows["mean_upper"] - rows["mean"], margin)


def test_weak_rows_are_marked_in_their_own_unit_in_every_output(world):
    world.plots.loc[world.cols < 10, "forest"] = 1
    result = world.run(units=STRIPS, out=world.folder / "out")
    rows = result.estimates.query("estimator == 'ps' and unit != '(all)'")
    few, flat = (rows["caution"].str.contains(words) for words in ("few plots", "SE is 0"))
    assert (few == (rows["plots"] < 5)).all() and (flat == (rows["mean_se"] == 0)).all()
    assert flat.any() and not few.all() and row_of(result, "forest")["caution"] == ""
    assert (rows["mean_upper"] - rows["mean_lower"])[flat].min() > 0.2
    units = geopandas.read_file(result.folder / "units.gpkg")
    for column in "total_lower", "total_upper", "interval", "caution":
        np.testing.assert_array_equal(units[f"forest_{column}"], rows[column])
    page = (result.folder / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("SE is 0", "intervals: score", "Wilson, E. B."))
    assert "few plots" in repr(result)


def test_the_geopackage_keeps_its_released_columns_where_the_limits_do_not_fit(world):
    values = pd.DataFrame(np.random.default_rng(6).normal(size=(120, 200))).add_prefix("v")
    units = layer(shapely.box(0, 0, 30, 48), shapely.box(30, 0, 64, 48), unit=["a", "b"])
    result, _ = world.mapped(plots=world.plots.join(values), estimate=list(values), units=units)
    assert {"v199_total_se", "v0_total_upper"} <= set(
        geopandas.read_file(result.folder / "units.gpkg")
    )


def test_a_map_without_a_seen_omission_is_not_called_perfect():
    plots = pd.DataFrame({"stratum": ["loss"] * 50 + ["rest"] * 100})
    counts = pd.DataFrame({"stratum": ["loss", "rest"], "pixels": [5_000, 995_000]})
    result = epse_gis.run(
        plots=plots.assign(truth=plots["stratum"]), counts=counts, reference="truth"
    )
    loss = result.accuracy[result.accuracy["class"] == "loss"].set_index("measure")
    wilson = stats.binomtest(50, 50).proportion_ci(method="wilson")
    assert loss.loc["users", ["lower", "upper"]].tolist() == close(tuple(wilson))
    unseen = 0.995 * stats.binomtest(0, 100).proportion_ci(method="wilson").high
    assert loss.loc["producers", "lower"] == close(0.005 / (0.005 + unseen), 0.01)
    assert row_of(result, "truth=loss")["mean_upper"] > unseen


def test_a_run_of_the_first_release_stays_normal_unless_asked():
    folder = ROOT / "tests/stored/v1/run"
    assert set(epse_gis.estimate(folder).estimates["interval"]) == {"normal"}
    assert "normal" not in set(epse_gis.estimate(folder, interval="auto").estimates["interval"])


def test_growth_on_every_plot_does_not_rule_out_felling(world):
    plots = world.plots.assign(later=world.plots["volume"] + 5 + world.rows / 100)
    result = world.run(plots=plots, estimate="later-volume,volume-later")
    growth, reverse = row_of(result, "later-volume"), row_of(result, "volume-later")
    felled = -np.log(0.025) / 120 * plots["volume"].mean()  # the Poisson limit for none in 120
    assert growth["mean"] - growth["mean_lower"] == close(felled, 0.15)
    assert growth["mean_upper"] - growth["mean"] < 0.2
    assert reverse["mean_upper"] == close(-growth["mean_lower"])


def test_clouds_do_not_widen_the_limits_of_an_accuracy(world):
    classes = (1 + (world.red > 1500)).astype(np.uint8)
    at = world.rows, world.cols
    plots = world.plots.assign(truth=np.where(world.rows % 5, classes[at], 3 - classes[at]))
    clouded = world.write("clouded", classes * (np.arange(64) < 40), nodata=0)
    with_gap, without = (
        world.run(
            plots=plots, map=clouded, reference="truth", boundary=layer(shapely.box(0, 0, x, 48))
        )
        for x in (64, 40)
    )
    limits = (result.accuracy[["lower", "upper"]] for result in (with_gap, without))
    np.testing.assert_allclose(*limits, atol=1e-3)
