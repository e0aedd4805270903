"""One step of a chain, and the loop over steps."""
