"""Hats from the tangents of a concave log-density."""
