"""A filled form, as the options of the command."""

import shlex
from pathlib import Path
from typing import Any

from qgis import core

from .fields import AUTOMATIC, flag
from .vectors import save_copy

# The forms read these themselves. Every other field fills the option of its name.
_NO_OPTIONS = ("EXTRA", "OUTPUT", "CLASS", "TERMS", "PLAN_ONLY", "ACCURACIES")
_LISTS = ("TARGET_AREA_ERROR", "MEASURED_IN")  # with ; between their entries
_SWITCHES = {"SKIP_UNLABELLED": "--missing=drop"}


class Request:
    def __init__(self, form: Any, parameters: dict[str, Any], context: Any, feedback: Any) -> None:
        self._form, self._parameters = form, parameters
        self.context, self.feedback = context, feedback
        self.folder = Path(self.text("OUTPUT")).absolute()
        try:
            self.extra = shlex.split(self.text("EXTRA").replace("\\", "\\\\"))
        except ValueError:
            raise core.QgsProcessingException(
                "A quotation mark under 'More options' is not closed. Put double quotes around "
                "a value that has spaces or an apostrophe."
            ) from None

    def value(self, kind: str, name: str) -> Any:
        """`kind` ends the name of one of QGIS's methods, such as parameterAsRasterLayer."""
        if self._form.parameterDefinition(name) is None:
            return None
        return getattr(self._form, f"parameterAs{kind}")(self._parameters, name, self.context)

    def text(self, name: str) -> str:
        return self.value("String", name) or ""

    def is_given(self, name: str) -> bool:
        """In its field, or under More options."""
        return bool(self._parameters.get(name)) or self._is_extra(name)

    def default(self, name: str, value: object) -> list[str]:
        return [] if self.is_given(name) else [f"{flag(name)}={value}"]

    def options(self) -> list[str]:
        return [
            option
            for field in self._form.parameterDefinitions()
            if field.name() not in _NO_OPTIONS
            for option in self._options_of(field)
        ]

    def _options_of(self, field: Any) -> list[str]:
        name, kind, values = field.name(), field.type(), []
        if kind == "boolean":
            return [_SWITCHES.get(name, flag(name))] * self.value("Boolean", name)
        if kind == "enum":
            chosen = self.value("Enum", name)
            # A list that was left at its default gives way to More options.
            if field.options()[chosen] != AUTOMATIC and (chosen or not self._is_extra(name)):
                values = [field.options()[chosen]]
        elif kind == "source":
            if (source := self.value("Source", name)) is not None:
                path = self._form.copy_path(self, name)
                values = [save_copy(source, path, field.description(), self.context)]
        elif kind == "field" and field.allowMultiple():
            # Later releases of QGIS deprecate the second name.
            is_new = hasattr(self._form, "parameterAsStrings")
            values = self.value("Strings" if is_new else "Fields", name)
        elif name in _LISTS:
            values = [entry.strip() for entry in self.text(name).split(";")]
        elif kind in ("field", "string", "number", "file"):
            values = [self.text(name)]
        return [f"{flag(name)}={value}" for value in values if value]

    def _is_extra(self, name: str) -> bool:
        return flag(name) in (word.partition("=")[0] for word in self.extra)
