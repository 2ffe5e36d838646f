"""Names for FIADB's codes: from the user's reference tables, or else from the FIADB user guide."""

import re

import numpy as np

from epse_gis.arrays import Labels
from epse_gis.errors import InputError, warn
from epse_gis.plots.fia.database import FiaDatabase

TYPE_GROUP = "TYPGRPCD"


def _listed(text: str) -> dict[str, str]:
    """From entries such as '10 Insects; 20 Disease'."""
    return {code: name.strip() for code, name in re.findall(r"(\d+) ([^;]+)", text)}


STATES = _listed(
    "1 Alabama; 2 Alaska; 4 Arizona; 5 Arkansas; 6 California; 8 Colorado; 9 Connecticut; "
    "10 Delaware; 11 District of Columbia; 12 Florida; 13 Georgia; 15 Hawaii; 16 Idaho; "
    "17 Illinois; 18 Indiana; 19 Iowa; 20 Kansas; 21 Kentucky; 22 Louisiana; 23 Maine; "
    "24 Maryland; 25 Massachusetts; 26 Michigan; 27 Minnesota; 28 Mississippi; 29 Missouri; "
    "30 Montana; 31 Nebraska; 32 Nevada; 33 New Hampshire; 34 New Jersey; 35 New Mexico; "
    "36 New York; 37 North Carolina; 38 North Dakota; 39 Ohio; 40 Oklahoma; 41 Oregon; "
    "42 Pennsylvania; 44 Rhode Island; 45 South Carolina; 46 South Dakota; 47 Tennessee; 48 Texas; "
    "49 Utah; 50 Vermont; 51 Virginia; 53 Washington; 54 West Virginia; 55 Wisconsin; 56 Wyoming; "
    "60 American Samoa; 64 Federated States of Micronesia; 66 Guam; 68 Marshall Islands; "
    "69 Northern Mariana Islands; 70 Palau; 72 Puerto Rico; 78 US Virgin Islands"
)
_STOCKING = "1 Overstocked; 2 Fully stocked; 3 Medium stocked; 4 Poorly stocked; 5 Nonstocked"
_DISTURBANCES = (
    "0 None; 10 Insects; 11 Insects, in the understory; 12 Insects, in trees; 20 Disease; "
    "21 Disease, in the understory; 22 Disease, in trees; 30 Fire; 31 Ground fire; 32 Crown fire; "
    "40 Animals; 41 Beaver; 42 Porcupine; 43 Deer; 44 Bear; 45 Rabbit; 46 Livestock; 50 Weather; "
    "51 Ice; 52 Wind; 53 Flooding; 54 Drought; 60 Vegetation; 70 Unknown or other; 80 People; "
    "90 Geologic event; 91 Landslide; 92 Avalanche track; 93 Volcanic blast; "
    "94 Other geologic event; 95 Earth movement"
)
_TREATMENTS = (
    "0 None; 10 Cutting; 20 Site preparation; 30 Artificial regeneration; "
    "40 Natural regeneration; 50 Other treatment"
)
_GUIDE = {
    "OWNGRPCD": "10 Forest Service; 20 Other federal; 30 State and local government; 40 Private",
    "OWNCD": "11 National forest; 12 National grassland; 13 Other Forest Service; "
    "21 National Park Service; 22 Bureau of Land Management; 23 Fish and Wildlife Service; "
    "24 Defense or Energy; 25 Other federal; 31 State; 32 Local government; "
    "33 Other public, not federal; 46 Private and Native American",
    "COND_STATUS_CD": "1 Forest; 2 Nonforest; 3 Noncensus water; 4 Census water; 5 Not sampled",
    "RESERVCD": "0 Not reserved; 1 Reserved",
    "STDSZCD": "1 Large diameter; 2 Medium diameter; 3 Small diameter; 5 Nonstocked",
    "STDORGCD": "0 Natural; 1 Planted or seeded",
    "SITECLCD": "; ".join(
        f"{code} {rate} cubic feet per acre per year"
        for code, rate in enumerate(
            ["225+", "165-224", "120-164", "85-119", "50-84", "20-49", "0-19"], 1
        )
    ),
    **dict.fromkeys(["GSSTKCD", "ALSTKCD"], _STOCKING),
    **dict.fromkeys(["DSTRBCD1", "DSTRBCD2", "DSTRBCD3"], _DISTURBANCES),
    **dict.fromkeys(["TRTCD1", "TRTCD2", "TRTCD3"], _TREATMENTS),
    "STATUSCD": "0 Not in the sample; 1 Live; 2 Dead; 3 Removed",
    "TREECLCD": "2 Growing stock; 3 Rough cull; 4 Rotten cull",
    "AGENTCD": "10 Insects; 20 Disease; 30 Fire; 40 Animals; 50 Weather; 60 Vegetation; "
    "70 Unknown or other; 80 Silviculture or land clearing",
}
# The table that names a column's codes, with its columns of codes and of names.
_REFERENCES = {
    **dict.fromkeys(["SPCD", "SISP", "STDORGSP"], ("REF_SPECIES", "SPCD", "COMMON_NAME")),
    "SPGRPCD": ("REF_SPECIES_GROUP", "SPGRPCD", "NAME"),
    **dict.fromkeys(
        ["FORTYPCD", "FLDTYPCD", "FORTYPCDCALC"], ("REF_FOREST_TYPE", "VALUE", "MEANING")
    ),
    TYPE_GROUP: ("REF_FOREST_TYPE_GROUP", "VALUE", "MEANING"),
    "OWNGRPCD": ("REF_OWNGRPCD", "OWNGRPCD", "MEANING"),
}
_OF_A_STATE = {"COUNTYCD": ("COUNTY", "COUNTYCD", "COUNTYNM")}


def names_of(database: FiaDatabase, column: str, state: int | None) -> dict[str, str]:
    """`state` is None in a run of several, whose county codes overlap."""
    names = _listed(_GUIDE.get(column, ""))
    source = (_REFERENCES if state is None else _REFERENCES | _OF_A_STATE).get(column)
    if source is None or not database.has(source[0]):
        return names
    try:
        table = database.table(source[0], (*source[1:], "STATECD"))
        if state and column in _OF_A_STATE and table.find("STATECD"):
            table = table.take(np.flatnonzero(table.numbers("STATECD") == state))
        pairs = set(zip(table.labels(source[1]), table.texts(source[2]), strict=True))
    except InputError as error:  # no figure depends on a name
        warn(f"{column} has no names. {error}")
        return names
    found = dict(pairs)
    unclear = {code for code, name in pairs if found[code] != name}
    return names | {code: name for code, name in found.items() if name and code not in unclear}


def forest_type_groups(database: FiaDatabase, types: Labels) -> Labels:
    table = database.table("REF_FOREST_TYPE", ("VALUE", TYPE_GROUP))
    groups = dict(zip(table.labels("VALUE"), table.labels(TYPE_GROUP), strict=True))
    return np.array([groups.get(code, "") for code in types], dtype=object)
