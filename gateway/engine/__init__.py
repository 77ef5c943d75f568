"""Sessions: their documents and states, and the service that plans, runs and restores them."""
