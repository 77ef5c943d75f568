"""Models from a historian's record: which parts of it carry information, and what they say."""
