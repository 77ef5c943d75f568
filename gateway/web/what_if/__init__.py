"""What-if in the console and the API."""
