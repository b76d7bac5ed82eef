"""The algorithms behind `sample`."""
