"""Register the forms, and the setting that says where `epse` is."""

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsApplication, QgsProcessingProvider

from .accuracy import AssessMap, AssessSample
from .command import SETTING, default_command
from .models import ClassifyAndEstimate, MapClasses
from .sampling import AddPlots, DrawSample

_FORMS = (ClassifyAndEstimate, MapClasses, AssessMap, DrawSample, AssessSample, AddPlots)


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "epse"

    def name(self) -> str:
        return "EPSE"

    def load(self) -> bool:
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        ProcessingConfig.addSetting(
            Setting(self.name(), SETTING, "Path of the epse command", default_command())
        )
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.removeSetting(SETTING)

    def loadAlgorithms(self) -> None:
        for form in _FORMS:
            self.addAlgorithm(form())


class Plugin:
    provider = None

    def initProcessing(self) -> None:
        if self.provider is None:
            self.provider = Provider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        QgsApplication.processingRegistry().removeProvider(self.provider)
