"""Time indices carried forward: extrapolators, splines, and the joint law of their paths."""
