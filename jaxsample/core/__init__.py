"""What every sampler stands on: statuses, staged functions, random bits, the retry loop."""
