"""Conversions, probabilities and transforms: thin public functions over one compiled implementation each."""
