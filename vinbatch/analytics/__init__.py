"""Timing tables, cost and the report."""
