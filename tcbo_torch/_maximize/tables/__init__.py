"""Tightening and search for any model, on tables of costs that are never negative."""
