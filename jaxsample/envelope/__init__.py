"""Hats above a density and squeezes below it."""
