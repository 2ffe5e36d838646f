"""The contenders of `trees.py`: `python tree_contenders.py NAME FOLDER OUT`.

The peers need a C compiler and, beside our version of scikit-learn,
`pip install onnxruntime skl2onnx tl2cgen`. They are timed once their model is converted and loaded.
"""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path

import contenders
from contenders import CORES

PEERS = {"onnx_runtime": "onnxruntime, skl2onnx", "tl2cgen": "tl2cgen, treelite"}
PIXELS, SLICE = 2**21, 2**18

predict_alone = contenders.forest_predict


def whole_run(folder, out):
    """Importing numba is start-up, as for any library. Loading the kernel is part of the run."""
    import numba  # noqa: F401

    return contenders.ours_forest(folder, out)


def save_forest(folder, _):
    """The forest of a run, the first pixels, and what scikit-learn predicts for some of them."""
    import joblib
    import numpy as np
    import rasterio

    from epse_gis.model.learners import unfitted
    from epse_gis.settings.schema import DEFAULTS

    bands = [rasterio.open(path) for path in contenders.job(folder)["raster"]]
    plots, forest = contenders._plots(folder), unfitted("random-forest", DEFAULTS["seed"])
    forest.fit(contenders._plot_values(bands, plots), plots["forest"])
    rows = (0, PIXELS // bands[0].width), (0, bands[0].width)
    pixels = np.stack([band.read(1, window=rows).ravel() for band in bands], 1, dtype=np.float32)
    joblib.dump((forest, pixels, forest.predict(pixels[::101])), folder / "forest.joblib")
    return {}


def _timed(folder, load, tolerance):
    """`load` makes a function of pixels from the forest. The first call is not timed."""
    import joblib

    forest, pixels, expected = joblib.load(folder / "forest.joblib")
    predict = load(forest)
    predict(pixels[:SLICE])
    start = time.perf_counter()
    found = predict(pixels)
    seconds = time.perf_counter() - start
    if abs(found.ravel()[::101] - expected).max() > tolerance:
        raise SystemExit("The predictions are not those of scikit-learn.")
    return {"seconds": seconds}


def kernel(folder, _):
    """Every tree for every pixel, with no early stop."""
    import numpy as np

    from epse_gis.model.trees.ensemble import read_ensemble
    from epse_gis.model.trees.kernel import Kernel

    def load(forest):
        built, pool = Kernel(read_ensemble(forest, of_classes=False)), ThreadPoolExecutor(CORES)

        def predict(pixels):
            slices = np.split(pixels, range(SLICE, len(pixels), SLICE))
            return built.finish(np.concatenate(list(pool.map(built.sums, slices))))

        return predict

    return _timed(folder, load, 0)


def onnx_runtime(folder, _):
    import numpy as np
    import onnxruntime
    import skl2onnx

    def load(forest):
        model = skl2onnx.to_onnx(forest, np.zeros((1, forest.n_features_in_), np.float32))
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = CORES
        session = onnxruntime.InferenceSession(model.SerializeToString(), options)
        return lambda pixels: session.run(None, {"X": pixels})[0]

    return _timed(folder, load, 1e-5)  # it adds in float32


def tl2cgen(folder, _):
    import joblib
    import tl2cgen
    import treelite

    def load(forest):
        library = folder / f"forest-{joblib.hash(forest)}.so"
        if not library.exists():
            model, options = (
                treelite.sklearn.import_model(forest),
                {"parallel_comp": CORES, "quantize": 1},
            )
            tl2cgen.export_lib(model, "gcc", library, options)
        predictor = tl2cgen.Predictor(library, nthread=CORES)
        return lambda pixels: predictor.predict(tl2cgen.DMatrix(pixels, dtype="float32"))

    return _timed(folder, load, 1e-9)


if __name__ == "__main__":
    name, folder, out = sys.argv[1:]
    contenders.BANDS = tuple(sorted(path.stem for path in Path(folder).glob("*.tif")))
    with redirect_stdout(sys.stderr):  # TL2cgen prints its log
        figures = globals()[name](Path(folder), Path(out))
    print(json.dumps(figures))
