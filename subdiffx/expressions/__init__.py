"""Parsing and analysis of formulas. Nothing here knows a mesh."""
