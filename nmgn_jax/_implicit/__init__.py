"""Implicit layer: the derivative rule around the loop."""
