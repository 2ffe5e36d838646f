"""A synthetic landscape: terrain, forest, a lake, a cloud, counties, and a known truth."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.special import expit

from epse_gis.arrays import Array, Bools, Floats

PIXEL_METRES = 30
COUNTIES = ("Alder", "Birch", "Cedar", "Larch")
FOREST, OPEN_LAND, WATER = 1, 2, 3
# Reflectance x 10,000 of bare ground, grass, conifers, broadleaves and water.
_SPECTRA = {
    "green": (1300, 850, 380, 520, 450),
    "red": (1700, 850, 260, 340, 280),
    "nir": (2400, 3100, 1900, 3300, 180),
    "swir": (3100, 2300, 850, 1450, 90),
}


@dataclass(frozen=True)
class Landscape:
    """County shapes are in pixel coordinates: x is the column and y the row."""

    bands: dict[str, Array]  # uint16, with 0 under the cloud
    elevation: Array
    cover: Array  # the true class of each pixel
    cover_map: Array  # somebody's imperfect map of it
    is_conifer: Bools
    volume: Floats  # cubic metres per hectare
    earlier_volume: Floats
    counties: dict[str, shapely.Polygon]
    inside: Bools


def texture(
    rng: np.random.Generator, shape: tuple[int, int], grain: float, roughness: float
) -> Floats:
    """Standardised noise with features `grain` pixels across. Lower roughness is smoother."""
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    spectrum = np.fft.rfft2(rng.normal(size=shape)) * (1 + (frequency * grain) ** 2) ** (
        roughness - 2
    )
    field = np.fft.irfft2(spectrum, shape)
    return (field - field.mean()) / field.std()


def make_landscape(rows: int, columns: int, seed: int) -> Landscape:
    rng, shape = np.random.default_rng(seed), (rows, columns)
    row, column = np.indices(shape) + 0.5

    def noise(grain: float, roughness: float = 1.0) -> Floats:
        return texture(rng, shape, grain * columns, roughness)

    def distance(across: float, down: float, stretch: float = 1.0) -> Floats:
        return np.hypot((column / columns - across) / stretch, (row - down * rows) / columns)

    basin = np.exp(-((distance(0.36, 0.6, stretch=1.5) / 0.13) ** 2))
    relief = (1 - 0.75 * basin) * (noise(0.3, 0.9) + 1.6 * (column - row) / columns) - 3.0 * basin
    shore = np.quantile(relief[basin > 0.3], 0.3)
    water = (relief < shore) & (basin > 0.1)
    height = np.where(water, shore, relief)
    aspect = np.gradient(height, axis=0)
    aspect /= aspect.std()

    # Trees like middle slopes; meadows, burns and harvests open patches in them.
    suitability = (
        1.1 - 0.75 * (height - 0.35) ** 2 + 0.15 * aspect + noise(0.08) + 0.35 * noise(0.01)
    )
    forest = (suitability > 0.2) & ~water
    maturity = expit(0.5 * suitability + 0.9 * noise(0.05))
    conifer = expit(3 * (height + 0.2 + 0.7 * noise(0.1)))
    volume = forest * 330 * maturity**1.5 * rng.lognormal(0, 0.22, shape)
    earlier = np.maximum(volume - forest * rng.normal(11, 9, shape), 0) * forest

    canopy = expit(1.7 * (suitability - 0.2) + 0.5 * rng.normal(size=shape)) * (
        0.45 + 0.55 * maturity
    )
    grass = expit(noise(0.06) - 0.8 * height + 0.8)
    shares = [
        (1 - canopy) * (1 - grass),
        (1 - canopy) * grass,
        canopy * conifer,
        canopy * (1 - conifer),
    ]
    cloud = distance(0.72, 0.33, stretch=1.4) + 0.014 * noise(0.05) < 0.075
    bands = {}
    for name, (*land, lake) in _SPECTRA.items():
        mixed = np.where(water, lake, sum(s * value for s, value in zip(shares, land, strict=True)))
        observed = mixed * (1 - 0.03 * aspect) * rng.lognormal(0, 0.04, shape)
        bands[name] = np.where(cloud, 0, np.maximum(observed, 1)).astype(np.uint16)

    def classes(wooded: Bools) -> Array:
        return np.where(water, WATER, np.where(wooded, FOREST, OPEN_LAND)).astype(np.uint8)

    counties = _counties(rng, rows, columns)
    region = shapely.union_all(list(counties.values()))
    return Landscape(
        bands,
        (2100 + 260 * height).astype(np.int16),
        classes(forest),
        classes(suitability + 0.55 * noise(0.02) > 0.05),
        conifer > 0.5,
        volume.round(1),
        earlier.round(1),
        counties,
        shapely.contains_xy(region, column, row),
    )


def _counties(rng: np.random.Generator, rows: int, columns: int) -> dict[str, shapely.Polygon]:
    size = np.array([columns, rows])
    angle = np.linspace(0, 2 * np.pi, 160, endpoint=False)
    circle = np.column_stack([np.cos(angle), np.sin(angle)])
    wobble = sum(np.sin(k * angle + rng.uniform(0, 7)) / k for k in range(3, 24)) * 0.022
    radius = (0.45 + wobble) / (circle**4).sum(axis=1) ** 0.25
    outline = shapely.Polygon(np.clip(0.5 + circle * radius[:, None], 0.01, 0.99) * size)
    seats = (
        np.array([[0.3, 0.3], [0.7, 0.3], [0.3, 0.7], [0.7, 0.7]]) + rng.normal(0, 0.04, (4, 2))
    ) * size
    cells = shapely.voronoi_polygons(shapely.multipoints(seats), extend_to=outline, ordered=True)
    return dict(zip(COUNTIES, shapely.intersection(shapely.get_parts(cells), outline), strict=True))
