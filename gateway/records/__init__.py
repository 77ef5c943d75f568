"""Reads process records as historians and spreadsheets export them."""
