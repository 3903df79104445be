"""Readers of users' files, and the run folder."""
