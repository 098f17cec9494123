"""Ids to counts."""
