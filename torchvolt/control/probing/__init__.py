"""Identification by gentle probing."""
