"""The QGIS Processing plugin. It runs in QGIS's own Python and must never import epse_gis:
a second PROJ in that process can crash it.
"""

from typing import Any


def classFactory(iface: Any) -> Any:
    from .provider import Plugin

    return Plugin()
