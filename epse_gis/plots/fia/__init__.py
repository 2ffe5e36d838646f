"""The database of the US Forest Inventory and Analysis program (FIADB)."""
