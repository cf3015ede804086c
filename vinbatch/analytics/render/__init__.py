"""Formats a report. `tables.py` makes rows of text, which `html.py` and `text.py` lay out."""
