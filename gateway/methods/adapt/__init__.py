"""On-line adaptation of PI gains to response envelopes (Ali)."""
