"""Runs inside QGIS's own Python for test_qgis.py: `qgis_driver.py TASK ARGUMENTS`. Prints JSON."""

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


def plugin(plugins, project):
    sys.path += [plugins, str(Path(core.QgsApplication.pkgDataPath(), "python", "plugins"))]
    import epse_processing
    import processing
    from processing.core.Processing import Processing

    Processing.initialize()
    loaded = epse_processing.classFactory(None)
    loaded.initProcessing()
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


if __name__ == "__main__":
    application = core.QgsApplication([], False)
    application.initQgis()
    print(json.dumps({"legend": legend, "plugin": plugin}[sys.argv[1]](*sys.argv[2:])), flush=True)
    os._exit(0)  # QGIS can crash while Python tears its objects down
