"""Advice from setpoint changes that other people make. The monitor and the method `observe` share it."""
