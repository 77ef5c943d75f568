"""Puts the parts together: the daemon, a rehearsal and the demo. Only this package imports plants_sim."""
