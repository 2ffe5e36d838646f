"""The float32 shortcut never gives another stratum than the sum in float64 does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import World

from epse_gis.raster.bands import Band
from epse_gis.scan import linear
from epse_gis.scan.linear import LinearScore


@given(
    seed=st.integers(0, 2**32),
    types=st.lists(st.sampled_from(["uint8", "int8", "uint16", "int16"]), min_size=1, max_size=30),
    decoding=st.sampled_from([(1.0, 0.0), (2.75e-5, -0.2), (-3.0, 1e9)]),
    power=st.sampled_from([-45, -8, -3, 0, 9]),
)
def test_a_sure_stratum_is_that_of_the_float64_sum_even_beside_a_cut(seed, types, decoding, power):
    rng, shape = np.random.default_rng(seed), (37, 53)
    bands = tuple(Band(f"b{k}", 1, dtype, (), *decoding) for k, dtype in enumerate(types))
    stored = {
        b.name: rng.integers(np.iinfo(b.dtype).min, np.iinfo(b.dtype).max, shape, b.dtype, True)
        for b in bands
    }
    intercept, *slopes = rng.normal(size=len(bands) + 1) * 10.0**power
    score = np.full(shape, intercept)
    for values, slope in zip(stored.values(), slopes, strict=True):
        score += (values * decoding[0] + decoding[1]) * slope
    on_pixels = rng.choice(score.ravel(), 40)
    cuts = np.unique(np.r_[on_pixels[:20], np.nextafter(on_pixels[20:], -np.inf)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linear, "_SLICE_BYTES", 50_000)
        strata = LinearScore(bands, np.array(slopes), intercept, cuts).sure_strata(stored)
    is_sure = strata > 0
    assert (strata == 1 + np.searchsorted(cuts, score))[is_sure].all()
    assert not is_sure[np.isin(score, on_pixels)].any()
    assert power == -45 or is_sure.mean() > 0.5  # float32 cannot hold the smallest slopes


@pytest.mark.parametrize(("dtype", "slope"), [("float32", 1), ("int32", 1), ("uint8", 1e300)])
def test_what_float32_cannot_hold_is_left_to_the_rule(dtype, slope):
    score = LinearScore((Band("b", 1, dtype),), np.array([slope], float), 0.0, np.array([1.0]))
    assert score.sure_strata({"b": np.ones((2, 2), dtype)}) is None


@pytest.mark.parametrize("cuts", [0, 254])
def test_one_stratum_and_as_many_as_a_byte_holds(cuts):
    values = np.arange(256, dtype=np.uint8).reshape(16, 16)
    score = LinearScore((Band("b", 1, "uint8"),), np.ones(1), 0.0, np.arange(cuts) + 0.5)
    assert (score.sure_strata({"b": values}) == np.minimum(values, cuts) + 1).all()


@pytest.mark.parametrize("scale", ["red=1,0", "red=0.25,-7"])
def test_pixels_that_lie_on_a_break_belong_to_the_stratum_below_it(tmp_path, scale):
    world = World(tmp_path)
    world.red[:5] = 0
    world.write("red", world.red, nodata=0)
    factor, offset = map(float, scale[4:].split(","))
    score = 0.3 + (world.red * factor + offset) * 0.1 + world.nir * -0.07
    breaks = np.sort(score[10, :9]).tolist()
    known = {"coefficients": {"Intercept": 0.3, "red": 0.1, "nir": -0.07}, "family": "gaussian"}
    result, strata = world.mapped(**known, breaks=breaks, scale=scale, min_plots=2)
    assert (strata == (1 + np.searchsorted(breaks, score)) * (world.red > 0)).all()
    assert result.strata["pixels"].sum() == np.count_nonzero(world.red)
