"""What a jaxpr says of a density: its terms, their forms and its rounding."""
