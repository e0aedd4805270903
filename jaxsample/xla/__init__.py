"""Forms that XLA compiles well."""
