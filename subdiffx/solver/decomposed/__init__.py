"""The paper's engine: a known part in closed form, and a remainder that BDF3–L2 steps."""
