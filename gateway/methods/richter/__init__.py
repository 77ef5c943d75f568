"""Richter's procedure for a bank of levels."""
