"""Plans and results in an engineer's words, for the terminal, the console and the report."""
