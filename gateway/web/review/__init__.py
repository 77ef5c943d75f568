"""What an engineer judges a session by: its figures and its report."""
