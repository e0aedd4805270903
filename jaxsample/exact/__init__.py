"""Samplers whose draws are exact and independent."""
