"""From random bits and proposals to accepted draws."""
