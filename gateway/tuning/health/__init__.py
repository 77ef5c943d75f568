"""How well one loop is doing, judged from its routine signals."""
