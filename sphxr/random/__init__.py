"""The counter-based random stream: every draw is a pure function of its address."""
