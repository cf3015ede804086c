"""The report as text, CSV and HTML."""
