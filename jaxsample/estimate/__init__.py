"""Estimates with their errors: importance sampling, resampling, expectations and diagnostics."""
