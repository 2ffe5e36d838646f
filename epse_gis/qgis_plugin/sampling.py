"""The forms that draw a sample and enlarge it."""

from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from qgis import core

from . import fields
from .drawn import open_copies, saved_sample
from .form import Form
from .legends import legend_options
from .rasters import map_flags
from .request import Request
from .vectors import file_of, save_rows

_TARGETS_HELP = """\
A 95% interval reaches about two standard errors to each side, so <code>forest=5</code> gives \
plus or minus 10% of the forest area. Put ; between classes."""


class _SampleForm(Form):
    command, folder_title = "sample", "Folder for the sample"
    outputs = ("POINTS", "ALLOCATION_TABLE")

    def writes_files(self, request: Request) -> bool:
        return not request.value("Boolean", "PLAN_ONLY")

    def own_arguments(self, request: Request) -> list[str]:
        if self.writes_files(request):
            _check_folder(request)
        return []


class DrawSample(_SampleForm):
    key, title = "sample", "Draw a sample"
    help = f"""\
Draws random plots from each class of a map, ready for you to label. With a boundary and no map, \
it lays a square grid.

<b>Classes</b> take their names from the table or, without one, from the map's legend in QGIS.

<b>Size</b>: give the number of plots, or a target. {_TARGETS_HELP}

<b>Guesses</b>: a target needs a guess of how often each mapped class is right, such as 0.85. A \
poor guess costs precision, but biases nothing.

Then fill in the column 'reference', and run 'Areas and accuracy from a drawn sample'. The sample \
holds coordinates: keep its folder private if the plots are confidential."""

    _copies: tuple[Path, ...] = ()
    _new_folders: tuple[Path, ...] = ()

    def own_fields(self) -> list[Any]:
        guesses = core.QgsProcessingParameterMatrix(
            "ACCURACIES",
            "Guesses, for a target",
            headers=["Class (code or name)", "User's accuracy (0 to 1)"],
            optional=True,
        )
        designs = fields.AUTOMATIC, "stratified", "random", "systematic"
        return [
            fields.class_map(optional=True),
            fields.classes(),
            fields.boundary(),
            *_size_fields("Number of plots"),
            guesses,
            _fewest_plots(),
            _plan_only(),
            *fields.advanced(
                fields.choice("DESIGN", "Design", *designs),
                _allocation(),
                *fields.units(),
                fields.table("EXPECTED", "Table of guesses and costs"),
                _earlier_run(),
                fields.text("ESTIMATE", "Variables to measure, such as volume,height"),
                _variable_target(),
                fields.decimal("BUDGET", "Budget"),
                fields.choice("AREA_UNIT", "Areas in", fields.AUTOMATIC, "ha", "acre"),
                _seed(),
            ),
        ]

    def own_arguments(self, request: Request) -> list[str]:
        options = super().own_arguments(request) + _guesses(request)
        if (layer := request.value("RasterLayer", "CLASS_MAP")) is None:
            return options
        path = file_of(layer)
        if self.writes_files(request) and _is_temporary(path):
            raise core.QgsProcessingException(
                f"Layer '{layer.name()}' is a temporary file, and the sample will need it after "
                "QGIS has deleted it. Save it with Export > Save As, and draw from that file."
            )
        # Names would ask for a true class at each plot. epse finds those of its own maps.
        is_own = path.name == "strata.tif" and path.with_name("run.json").exists()
        if not is_own and not request.is_given("ESTIMATE"):
            options += legend_options(request, layer)
        return [*map_flags(layer), *options]

    def copy_path(self, request: Request, name: str) -> Path:
        """The region stays with the sample, whose weights hold for no other."""
        if name not in ("BOUNDARY", "UNITS") or not self.writes_files(request):
            return super().copy_path(request, name)
        folder = request.folder / "region"
        self._new_folders += tuple(p for p in (folder, *folder.parents) if not p.exists())
        folder.mkdir(parents=True, exist_ok=True)
        # An earlier sample may still need the earlier copy.
        paths = (
            folder / f"{name.lower()}{number if number > 1 else ''}.gpkg" for number in count(1)
        )
        self._copies += (next(path for path in paths if not path.exists()),)
        return self._copies[-1]

    def discard_copies(self) -> None:
        with suppress(OSError):  # the error that brought us here matters more
            for path in self._copies:
                path.unlink(missing_ok=True)
            for folder in self._new_folders:
                folder.rmdir()


class AddPlots(_SampleForm):
    key, title = "add_plots", "Add plots to a sample"
    help = f"""\
Enlarges a sample whose intervals came out too wide. It writes a new sample that keeps your \
labels, and corrects all the weights. The new plots come last.

<b>Sample</b>: save your edits first. Keep its folder, which the new sample may refer to.

<b>Size</b>: give the new total, or a target. {_TARGETS_HELP}

<b>Results of an earlier run</b>: a target needs the folder of the first sample's results."""

    def own_fields(self) -> list[Any]:
        return [
            fields.drawn_sample(),
            *_size_fields("Number of plots, old and new"),
            _earlier_run(),
            _plan_only(),
            *fields.advanced(_allocation(), _fewest_plots(), _variable_target(), _seed()),
        ]

    def own_arguments(self, request: Request) -> list[str]:
        return [f"--add-to={saved_sample(request).parent}", *super().own_arguments(request)]


def _size_fields(title: str) -> list[Any]:
    return [
        fields.whole("SIZE", title, 2),
        fields.decimal("TARGET_ACCURACY_SE", "Target SE of overall accuracy, such as 0.02"),
        fields.text("TARGET_AREA_ERROR", "Target SE of an area in percent, such as forest=5"),
    ]


def _variable_target() -> Any:
    return fields.decimal("TARGET_ERROR", "Target SE of a variable in percent")


def _allocation() -> Any:
    rules = fields.AUTOMATIC, "proportional", "equal", "optimal"
    return fields.choice("ALLOCATION", "Allocation", *rules)


def _fewest_plots() -> Any:
    return fields.whole("MIN_PLOTS", "Fewest plots in a stratum", 2)


def _earlier_run() -> Any:
    return fields.existing_folder("FROM_RUN", "Results of an earlier run")


def _plan_only() -> Any:
    return fields.switch("PLAN_ONLY", "Only show the plan in the log")


def _seed() -> Any:
    return fields.whole("SEED", "Seed, to get another sample", 0)


def _guesses(request: Request) -> list[str]:
    """QGIS gives the cells of the matrix in one list, and a blank one as NULL."""
    matrix = request.value("Matrix", "ACCURACIES")
    cells = ["" if cell in (None, core.NULL) else str(cell).strip() for cell in matrix]
    rows = [cells[k : k + 2] for k in range(0, len(cells), 2) if any(cells[k : k + 2])]
    if not rows:
        return []
    if request.is_given("EXPECTED"):
        raise core.QgsProcessingException(
            "There are guesses in the form and in a table. Give them in one place."
        )
    return [f"--expected={save_rows('guesses.csv', ('stratum', 'users_accuracy'), rows)}"]


def _check_folder(request: Request) -> None:
    if _is_temporary(request.folder):
        raise core.QgsProcessingException(
            "QGIS deletes a temporary folder when it closes, and your labels would go with it. "
            "Choose a folder for the sample."
        )
    # It may hold labels that are not saved, and later ones would go to the replaced file.
    for layer in open_copies(request.folder, request.context):
        raise core.QgsProcessingException(
            f"The sample in {request.folder} is open as the layer '{layer.name()}'. Choose "
            "another folder or, to replace that sample, remove its layer first."
        )


def _is_temporary(path: Path) -> bool:
    return Path(core.QgsProcessingUtils.tempFolder()).resolve() in path.resolve().parents
