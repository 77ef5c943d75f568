"""Protocol servers that show a simulator's points."""
