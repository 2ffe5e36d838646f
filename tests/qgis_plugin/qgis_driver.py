"""Runs inside QGIS's own Python for the tests: `qgis_driver.py TASK ARGUMENTS`. Prints JSON."""

import json
import os
import sys
from pathlib import Path

from qgis import core


def legend(path):
    layer = core.QgsRasterLayer(path, "strata")
    model = core.QgsLayerTreeModel(tree := core.QgsLayerTree())
    nodes = model.layerLegendNodes(tree.addLayer(layer))
    block = layer.renderer().block(1, layer.extent(), layer.width(), layer.height())
    return {
        "labels": [
            node.data(0) for node in nodes if isinstance(node, core.QgsRasterSymbolLegendNode)
        ],
        "colours": [entry.color.name() for entry in layer.renderer().classes()],
        "alpha": [block.color(*pixel) >> 24 for pixel in ((0, 0), (75, 100))],
    }


def start(plugins):
    sys.path += [plugins, str(Path(core.QgsApplication.pkgDataPath(), "python", "plugins"))]
    import epse_processing
    import processing
    from processing.core.Processing import Processing

    Processing.initialize()
    loaded = epse_processing.classFactory(None)
    loaded.initProcessing()
    return processing, loaded


def plugin(plugins, project):
    processing, _loaded = start(plugins)
    os.environ |= {"PYTHONHOME": "/nowhere", "PROJ_DATA": "/nowhere"}  # must not reach epse
    folder = Path(project)
    address = f"{(folder / 'plots.csv').as_uri()}?xField=lon&yField=lat&crs=EPSG:4326"
    parameters = {
        "RASTERS": [
            str(folder / "imagery.tif"),
            core.QgsRasterLayer(str(folder / "elevation.tif"), "elev"),
        ],
        "PLOTS": core.QgsVectorLayer(address, "plots", "delimitedtext"),
        "ID": "plot_id",
        "MODEL": "forest ~ red + nir + swir + elev + I(elev**2)",
        "ESTIMATE": ["forest", "volume"],
        "MEASURED_IN": "volume=m3/ha",
        "UNITS": str(folder / "counties.geojson"),
        "UNIT_FIELD": "county",
        "STRATA": 4,
        "OUTPUT": str(folder / "from qgis"),
    }
    steps, feedback = [], core.QgsProcessingFeedback()
    feedback.progressChanged.connect(steps.append)
    processing.runAndLoadResults("epse:run", dict(parameters), feedback=feedback)
    layers = {layer.name(): layer for layer in core.QgsProject.instance().mapLayers().values()}
    try:
        processing.run("epse:run", parameters | {"MODEL": "forest ~ redd", "OVERWRITE": True})
    except core.QgsProcessingException as error:
        message = str(error)
    cancelling = core.QgsProcessingFeedback()
    cancelling.progressChanged.connect(lambda _: cancelling.cancel())
    slow = {"OUTPUT": str(folder / "cancelled"), "EXTRA": "--chunk 2"}
    processing.run("epse:run", parameters | slow, feedback=cancelling)
    return {
        "layers": sorted(layers),
        "first_mean": next(layers["Estimates"].getFeatures())["mean"],
        "progress": steps,
        "error": message,
        "imported": "epse_gis" in sys.modules,
    }


def layers(plugins, folder, trials):
    """For each trial: the pixels that QGIS shows in every band, and any refusal."""
    processing, _loaded = start(plugins)
    address = f"{Path(folder, 'plots.csv').as_uri()}?xField=x&yField=y&crs=EPSG:32613"
    found = {}
    for name, trial in json.loads(trials).items():
        layer = core.QgsRasterLayer(str(Path(folder, trial["file"])), "red")
        provider = layer.dataProvider()
        if "crs" in trial:
            layer.setCrs(core.QgsCoordinateReferenceSystem(trial["crs"]))
        provider.setUseSourceNoDataValue(1, trial.get("source_nodata", True))
        for band, spans in enumerate(trial.get("nodata", []), start=1):
            ends = core.QgsRasterRange.BoundsType
            ranges = [core.QgsRasterRange(a, b, getattr(ends, kind)) for a, b, kind in spans]
            provider.setUserNoDataValue(band, ranges)
        size = layer.width(), layer.height()
        blocks = [provider.block(n + 1, layer.extent(), *size) for n in range(layer.bandCount())]
        shown = sum(not any(b.isNoData(k) for b in blocks) for k in range(size[0] * size[1]))
        found[name] = {"shown": shown, "error": ""}
        parameters = {
            "RASTERS": [layer],
            "PLOTS": core.QgsVectorLayer(address, "plots", "delimitedtext"),
            "MODEL": f"volume ~ {trial.get('terms', 'red')}",
            "OUTPUT": str(Path(folder, name)),
            "EXTRA": f"--no-report {trial.get('extra', '')}",
        }
        feedback = core.QgsProcessingFeedback()
        try:
            processing.run("epse:run", parameters, feedback=feedback)
        except core.QgsProcessingException as error:
            found[name]["error"] = str(error)
        found[name]["log"] = feedback.textLog()
    return found


def forms(plugins, folder):
    from qgis_analyst import work_through

    processing, _loaded = start(plugins)
    return work_through(processing, Path(folder))


if __name__ == "__main__":
    application = core.QgsApplication([], False)
    application.initQgis()
    task = {"legend": legend, "plugin": plugin, "layers": layers, "forms": forms}[sys.argv[1]]
    print(json.dumps(task(*sys.argv[2:])), flush=True)
    os._exit(0)  # QGIS can crash while Python tears its objects down
