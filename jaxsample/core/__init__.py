"""Statuses, records, argument checks and floats."""
