"""Runs plans on a plant: session states, guards, the one write path, restore and recovery."""
