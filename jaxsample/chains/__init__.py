"""Markov chains, and perfect sampling by coupling from the past."""
