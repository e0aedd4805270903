"""Pictures of samplers at work. Each takes `ax=` and returns it. They need matplotlib."""

from jaxsample.plot.draws import histogram, pairs, trace, waiting_times, weights
from jaxsample.plot.methods import coalescence, envelope

__all__ = ["coalescence", "envelope", "histogram", "pairs", "trace", "waiting_times", "weights"]
