"""The default method on a cascade: `guided` on the inner loop with the outer one held, and then on the outer loop."""
