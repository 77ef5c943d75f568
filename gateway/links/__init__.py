"""The controller port and its protocol adapters."""
