"""The operator console: pages that only read. Their buttons call the JSON API."""
