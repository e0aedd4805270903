"""A job spread over devices, or cut into chunks that fit in memory."""

from jaxsample.parallel.jobs import draw, stream

__all__ = ["draw", "stream"]
