"""Minima and fits that lie on a kink."""
