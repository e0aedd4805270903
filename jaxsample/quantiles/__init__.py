"""A density's quantile table, and gradients through it."""
