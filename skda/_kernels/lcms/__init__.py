"""The loops of peak matching."""
