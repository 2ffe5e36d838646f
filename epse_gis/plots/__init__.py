"""Plot tables, polygons, locations and FIADB."""
