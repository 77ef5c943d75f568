"""The bundled simulators, set up from a site file."""
