"""Settings of the engineer's own choice: predicted on a stored model, and then tested on the plant."""
