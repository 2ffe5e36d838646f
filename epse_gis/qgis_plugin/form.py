"""What every form does: read its fields, run the command, and load what it wrote."""

import re
from pathlib import Path
from typing import Any

from qgis import core, utils

from . import fields
from .command import run_epse
from .request import Request
from .results import load_results, outputs_in
from .vectors import temporary

_OUTPUTS = {
    "MAP": (core.QgsProcessingOutputRasterLayer, "Strata"),
    "POINTS": (core.QgsProcessingOutputVectorLayer, "Sample"),
    "ESTIMATES": (core.QgsProcessingOutputVectorLayer, "Estimates"),
    "AREAS": (core.QgsProcessingOutputVectorLayer, "Areas"),
    "ACCURACY": (core.QgsProcessingOutputVectorLayer, "Accuracy"),
    "ALLOCATION_TABLE": (core.QgsProcessingOutputVectorLayer, "Allocation"),
    "REPORT": (core.QgsProcessingOutputHtml, "Report"),
}
# Fields that are not named after their option.
_FIELD_OF_FLAG = {
    "--raster": "RASTERS",
    "--map": "CLASS_MAP",
    "--missing": "SKIP_UNLABELLED",
    "--expected": "ACCURACIES",
    "--add-to": "SAMPLE",
    "--out": "OUTPUT",
}


class Form(core.QgsProcessingAlgorithm):
    """QGIS makes one for each run. Only the command runs outside the main thread, since layers
    may be touched nowhere else.
    """

    key = title = help = ""
    command, folder_title = "run", "Results folder"
    outputs: tuple[str, ...] = ()

    def own_fields(self) -> list[Any]:
        raise NotImplementedError

    def own_arguments(self, request: Request) -> list[str]:
        """Those that no field fills by its name alone."""
        raise NotImplementedError

    def writes_files(self, request: Request) -> bool:
        return True

    def copy_path(self, request: Request, name: str) -> Path:
        """Where to save the layer of this field for the command."""
        return temporary(f"{name.lower()}.gpkg")

    def discard_copies(self) -> None:
        """Called if the command wrote nothing."""

    def name(self) -> str:
        return self.key

    def displayName(self) -> str:
        return self.title

    def shortHelpString(self) -> str:
        return self.help

    def createInstance(self) -> "Form":
        return type(self)()

    def initAlgorithm(self, config: Any = None) -> None:
        for field in (
            *self.own_fields(),
            *fields.advanced(fields.text("EXTRA", f"More options of 'epse {self.command}'")),
            fields.switch("OVERWRITE", "Replace earlier results"),
            core.QgsProcessingParameterFolderDestination("OUTPUT", self.folder_title),
        ):
            self.addParameter(field)
        for name in self.outputs:
            kind, title = _OUTPUTS[name]
            self.addOutput(kind(name, title))

    def prepareAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> bool:
        self._refusal, self._warnings, self._is_written = "", 0, False
        try:
            request = Request(self, parameters, context, feedback)
            self._folder = request.folder if self.writes_files(request) else None
            out = [f"--out={self._folder}"] if self._folder else []
            own = self.own_arguments(request)
            self._arguments = [self.command, *own, *out, *request.options(), *request.extra]
            self._map = request.value("RasterLayer", "CLASS_MAP")
        except (core.QgsProcessingException, OSError) as error:
            self._refusal = str(error)  # raised here, a script would not get its text
        return True

    def processAlgorithm(
        self, parameters: dict[str, Any], context: Any, feedback: Any
    ) -> dict[str, str]:
        def warn(message: str) -> None:
            self._warnings += 1
            feedback.pushWarning(self._explained(message))

        try:
            if self._refusal:
                raise core.QgsProcessingException(self._refusal)
            is_done = run_epse(self._arguments, feedback, warn)
            self._is_written = is_done and self._folder is not None
        except core.QgsProcessingException as error:
            raise core.QgsProcessingException(self._explained(str(error))) from None
        finally:
            if not self._is_written:
                self.discard_copies()
        if not is_done or self._folder is None:
            return {}
        found = outputs_in(self._folder)
        return {"OUTPUT": str(self._folder), **{k: found[k] for k in self.outputs if k in found}}

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, str]:
        if self._is_written and self._folder and context.project():
            load_results(self._folder, self.command, self._map, context)
        if self._warnings and utils.iface:  # the form may have closed, and its log with it
            counted = "a warning" if self._warnings == 1 else f"{self._warnings} warnings"
            where = "the report" if self.command == "run" else "the form's log"
            utils.iface.messageBar().pushWarning(self.title, f"epse gave {counted}: see {where}.")
        return {}

    def _explained(self, message: str) -> str:
        """The command speaks of options, and the analyst sees fields."""
        by_flag = {fields.flag(field.name()): field for field in self.parameterDefinitions()}
        by_flag |= {flag: self.parameterDefinition(name) for flag, name in _FIELD_OF_FLAG.items()}
        hints = [
            f"{flag} is '{by_flag[flag].description().partition(',')[0]}'"
            if by_flag.get(flag)
            else f"{flag} goes under 'More options'"
            for flag in dict.fromkeys(re.findall(r"(?<![\w-])--[a-z][a-z-]*", message))
        ]
        return f"{message}\nIn this form, {', and '.join(hints)}." if hints else message
