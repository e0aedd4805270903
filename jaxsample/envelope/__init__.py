"""Hats for any density: cells and bounds."""
