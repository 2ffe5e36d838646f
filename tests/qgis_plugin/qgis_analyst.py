"""Runs inside QGIS for test_forms.py: uses each form as an analyst would, and notes what shows."""

import shutil
from functools import partial

from qgis import core
from qgis.PyQt.QtCore import QEventLoop
from qgis.PyQt.QtGui import QColor

LEGEND = {1: ("forêt", "#1b5e20"), 2: ("open", "#efe6c8"), 3: ("open", "#4477aa")}


def shown(layer):
    if isinstance(layer, core.QgsRasterLayer):
        return {"legend": [[c.value, c.label, c.color.name()] for c in layer.renderer().classes()]}
    rows = [[None if v == core.NULL else v for v in f.attributes()] for f in layer.getFeatures()]
    found = {"columns": layer.fields().names(), "rows": rows}
    found["headings"] = [layer.attributeDisplayName(k) for k in layer.attributeList()]
    if not layer.isSpatial():
        as_text = core.QgsRangeFieldFormatter().representValue
        found["first_row"] = [
            as_text(layer, k, layer.editorWidgetSetup(k).config(), None, value)
            for k, value in enumerate(rows[0])
        ]
    elif "reference" in found["columns"]:
        found["styles"], current = {}, layer.styleManager().currentStyle()
        for style in (*layer.styleManager().styles(), current):
            layer.styleManager().setCurrentStyle(style)
            widget = layer.editorWidgetSetup(layer.fields().indexOf("reference"))
            found["styles"][style] = {
                "choices": [label for entry in widget.config().get("map", []) for label in entry],
                "legend": [item.label() for item in layer.renderer().legendSymbolItems()],
                "colours": colours_of(layer),
            }
        found["style"] = current
    return found


def colours_of(layer):
    renderer, context, colours = layer.renderer().clone(), core.QgsRenderContext(), []
    renderer.startRender(context, layer.fields())
    for feature in layer.getFeatures():
        context.expressionContext().setFeature(feature)
        colours += [s.color().name() for s in renderer.symbolsForFeature(feature, context)]
    renderer.stopRender(context)
    return colours


def top_down():
    return [node.layer() for node in core.QgsProject.instance().layerTreeRoot().findLayers()]


def run_form(processing, form, **parameters):
    before, feedback, found = top_down(), core.QgsProcessingFeedback(), {"error": ""}
    try:
        found["outputs"] = processing.runAndLoadResults(f"epse:{form}", parameters, feedback)
    except core.QgsProcessingException as error:
        found["error"] = str(error)
    new = {layer.name(): shown(layer) for layer in top_down() if layer not in before}
    return found | {"log": feedback.textLog(), "layers": new}


def cancel_form(form, **parameters):
    """In a thread, as the dialog runs it. Cancel is pressed at the first sign of progress."""
    algorithm = core.QgsApplication.processingRegistry().algorithmById(f"epse:{form}")
    context, feedback, loop = (
        core.QgsProcessingContext(),
        core.QgsProcessingFeedback(),
        QEventLoop(),
    )
    context.setProject(core.QgsProject.instance())
    task = core.QgsProcessingAlgRunnerTask(algorithm, parameters, context, feedback)
    feedback.progressChanged.connect(lambda _: feedback.cancel())
    task.executed.connect(lambda *_: loop.quit())
    core.QgsApplication.taskManager().addTask(task)
    loop.exec()
    return {"log": feedback.textLog(), "layers": list(context.layersToLoadOnCompletion())}


def label(sample, class_at):
    sample.startEditing()
    column = sample.fields().indexOf("reference")
    for plot in sample.getFeatures():
        sample.changeAttributeValue(plot.id(), column, class_at(plot))


def named_map(path):
    layer = core.QgsRasterLayer(str(path), "land cover")
    entry = core.QgsPalettedRasterRenderer.Class
    classes = [entry(code, QColor(colour), name) for code, (name, colour) in LEGEND.items()]
    layer.setRenderer(core.QgsPalettedRasterRenderer(layer.dataProvider(), 1, classes))
    return layer


def western_half(raster):
    """A scratch layer, which has no file, with a polygon that is not saved even there."""
    layer = core.QgsVectorLayer(f"Polygon?crs={raster.crs().authid()}", "west", "memory")
    box, feature = raster.extent(), core.QgsFeature()
    box.setXMaximum(box.center().x())
    feature.setGeometry(core.QgsGeometry.fromRect(box))
    layer.startEditing()
    layer.addFeature(feature)
    return layer


def round_trip(run, folder, cover, west):
    truth = core.QgsRasterLayer(str(folder / "truth.tif"))

    def true_class(plot):
        return "forêt" if truth.dataProvider().sample(plot.geometry().asPoint(), 1)[0] else "open"

    plan = {"CLASS_MAP": cover, "BOUNDARY": west, "OUTPUT": str(folder / "my sample")}
    guesses = [1, 0.8, "2", "0.9", 3, 0.95, core.NULL, ""]
    found = {
        "draw": run("sample", **plan, TARGET_ACCURACY_SE=0.04, ACCURACIES=guesses, MIN_PLOTS=9)
    }
    (sample,) = core.QgsProject.instance().mapLayersByName("Sample")
    results = {"SAMPLE": sample, "OUTPUT": str(folder / "results")}

    label(sample, lambda plot: "open" if plot["id"] <= 30 else true_class(plot))
    found["unsaved"] = run("assess_sample", **results)
    found["unsaved_add"] = run("add_plots", SAMPLE=sample, SIZE=99, OUTPUT=str(folder / "more"))
    found["replace_open"] = run("sample", **plan, SIZE=20, OVERWRITE=True)
    sample.commitChanges()
    found["first"] = run("assess_sample", **results)

    label(sample, true_class)
    other = {"CLASS_MAP": str(folder / "other.tif"), "CLASSES": str(folder / "other.csv")}
    as_plots = {"PLOTS": sample, "REFERENCE": "reference", "BOUNDARY": west}
    found["other_map"] = run("assess", **other, **as_plots, OUTPUT=str(folder / "other"))
    sample.commitChanges()
    sample.setSubsetString("id < 10")
    sample.startEditing()
    found["second"] = run("assess_sample", **results, OVERWRITE=True)

    target = {"FROM_RUN": results["OUTPUT"], "TARGET_AREA_ERROR": "forêt=5; open=5;"}
    found["add"] = run("add_plots", SAMPLE=sample, **target, OUTPUT=str(folder / "more"))
    more = {"SAMPLE": found["add"]["outputs"]["POINTS"], "OUTPUT": str(folder / "partial")}
    found["partial"] = run("assess_sample", **more)
    found["skipped"] = run("assess_sample", **more, SKIP_UNLABELLED=True)
    return found


def other_jobs(run, folder, cover, west):
    address = f"{(folder / 'plots.csv').as_uri()}?xField=lon&yField=lat&crs=EPSG:4326"
    plots = core.QgsVectorLayer(address, "plots", "delimitedtext")
    elevation = core.QgsRasterLayer(str(folder / "elevation.tif"), "elev")
    elevation.dataProvider().setUserNoDataValue(1, [core.QgsRasterRange(2900, 9000)])
    model = {"RASTERS": [str(folder / "imagery.tif"), elevation], "PLOTS": plots}
    model |= {"CLASS": "forest_type", "CLASSES": str(folder / "types.csv")}
    region = {"CLASS_MAP": cover, "BOUNDARY": west}
    dry = named_map(folder / "landcover.tif")
    dry.dataProvider().setUserNoDataValue(1, [core.QgsRasterRange(3, 3)])
    scratch = core.QgsProcessingUtils.generateTempFilename("map.tif")
    shutil.copy(folder / "landcover.tif", scratch)

    def out(name):
        return {"OUTPUT": str(folder / name)}

    return {
        "classes": run("classify", **model, **out("classes")),
        "grid": run("sample", BOUNDARY=west, SIZE=30, **out("grid")),
        "plan": run("sample", CLASS_MAP=dry, SIZE=50, PLAN_ONLY=True, **out("plan")),
        "too_many": run("sample", **region, SIZE=900_000, **out("failed/sample")),
        "cancelled": cancel_form(
            "sample", **region, SIZE=50, EXTRA="--chunk 2", **out("cancelled")
        ),
        "temporary_folder": run("sample", **region, SIZE=50, OUTPUT="TEMPORARY_OUTPUT"),
        "temporary_map": run("sample", CLASS_MAP=scratch, SIZE=50, **out("refused")),
        "not_drawn": run("assess_sample", SAMPLE=plots, **out("refused")),
        "open_quote": run("sample", **region, EXTRA="--valid 'map>0", **out("refused")),
    }


def work_through(processing, folder):
    run, cover = partial(run_form, processing), named_map(folder / "landcover.tif")
    given = run, folder, cover, western_half(cover)
    provider = core.QgsApplication.processingRegistry().providerById("epse")
    fields = {
        form.name(): [field.name() for field in form.parameterDefinitions()]
        for form in provider.algorithms()
    }
    return {"fields": fields, **round_trip(*given), **other_jobs(*given)}
