"""Tables, QGIS styles, the report, and the folder that receives them whole or not at all."""
