"""Hats that depend only on the distance from a mode, for densities of many dimensions."""
