"""Voltage control for distribution grids whose topology is unknown."""
