"""Run by QGIS's own Python: open a sample, label its first plot from the list, and describe it."""

import json
import sys

from qgis.core import QgsApplication, QgsRenderContext, QgsVectorLayer
from qgis.gui import QgsGui
from qgis.PyQt.QtWidgets import QWidget

application = QgsApplication([], True)
application.initQgis()
QgsGui.editorWidgetRegistry().initEditors()
layer = QgsVectorLayer(sys.argv[1], "sample", "ogr")
column, parent = layer.fields().indexOf("reference"), QWidget()
editor = QgsGui.editorWidgetRegistry().create(layer, column, None, parent)
choices = [editor.widget().itemText(k) for k in range(editor.widget().count())]
layer.startEditing()
for plot, choice in ((1, choices[-1]), (2, choices[0])):
    editor.widget().setCurrentIndex(choices.index(choice))
    layer.changeAttributeValue(plot, column, editor.value())
assert layer.commitChanges()

renderer, context = layer.renderer().clone(), QgsRenderContext()
renderer.startRender(context, layer.fields())
states = []
for plot in (1, 2, 3):
    context.expressionContext().setFeature(feature := layer.getFeature(plot))
    (symbol,) = renderer.symbolsForFeature(feature, context)
    states.append(symbol.symbolLayer(0).strokeColor().name())
renderer.stopRender(context)
names = layer.fields().names()
found = {
    "choices": choices,
    "colours": states,
    "hidden": [n for k, n in enumerate(names) if layer.editorWidgetSetup(k).type() == "Hidden"],
    "locked": [n for k, n in enumerate(names) if layer.editFormConfig().readOnly(k)],
}
print(json.dumps(found), flush=True)
